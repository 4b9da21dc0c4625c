//! The native module of the package for Node: connections, and calls of encoded values. The package's
//! JavaScript converts the values, which is quicker than crossing into it for each field.

mod objects;
mod serving;
mod session;
mod types;

use farcall_client::Payload;
use farcall_sdk::{Message, error_json};
use napi::bindgen_prelude::{Buffer, ClassInstance};
use napi_derive::napi;

use self::objects::Handle;

/// Values that have come.
#[napi(object, object_from_js = false)]
pub struct Received {
    pub bytes: Buffer,
    pub objects: Vec<Handle>,
    /// Pairs of a key and its value.
    pub metadata: Vec<Vec<String>>,
}

impl From<Message> for Received {
    fn from(Message { payload, objects }: Message) -> Self {
        let objects = objects.into_iter().map(Handle::new).collect();
        Self { bytes: payload.bytes.to_vec().into(), objects, metadata: Vec::new() }
    }
}

#[napi]
pub fn toml(json: String) -> napi::Result<String> {
    farcall_sdk::toml_of(&json).map_err(thrown)
}

fn payload(bytes: &[u8], objects: &[ClassInstance<'_, Handle>]) -> napi::Result<Payload> {
    let references = objects.iter().map(|it| it.reference()).collect::<napi::Result<_>>()?;
    Ok(Payload { bytes: bytes.to_vec().into(), references })
}

/// The JavaScript side reads the message as JSON.
fn thrown(error: farcall_wire::Error) -> napi::Error {
    napi::Error::from_reason(error_json(&error).to_string())
}
