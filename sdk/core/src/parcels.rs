//! Code whose functions do not run here: each call makes a parcel, to be run wherever it is sent.

use std::sync::Arc;

use base64::{Engine as _, engine::general_purpose::STANDARD};
use farcall_client::{BoxFuture, Call, Object, Parcel, Payload, Reference, Reply};
use farcall_wire::{Contract, Digest, Reader, Result};
use serde::Deserialize;

use crate::{Catalog, Remote, errors::malformed};

/// What `farcall sdk code` prints.
#[derive(Deserialize)]
struct Printed {
    urls: Vec<String>,
    digest: String,
    contract: String,
    /// Only code from a file is carried.
    bytes: Option<String>,
}

struct Code {
    urls: Vec<String>,
    digest: Digest,
    contract: Arc<Contract>,
    bytes: Option<Vec<u8>>,
}

impl Remote {
    pub fn of_code(printed: &str) -> Result<Self> {
        let Printed { urls, digest, contract, bytes } =
            serde_json::from_str(printed).map_err(malformed)?;
        let decode = |text| STANDARD.decode(text).map_err(malformed);
        let contract = Arc::new(Contract::read(&mut Reader::new(&decode(contract)?))?);
        let (digest, bytes) = (digest.parse()?, bytes.map(decode).transpose()?);
        let reference = Reference::export(Code { urls, digest, contract: contract.clone(), bytes });
        Ok(Self { reference, catalog: Catalog::new(contract.clone()), contract })
    }
}

impl Object for Code {
    fn contract(&self) -> Arc<Contract> {
        self.contract.clone()
    }

    fn call(&self, make: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async move {
            let parcel = match &self.bytes {
                Some(bytes) => Parcel::carrying(bytes.clone(), make).await?,
                None => Parcel::at(self.urls.clone(), self.digest, make).await?,
            };
            Ok(Payload { bytes: vec![0].into(), references: vec![parcel.into()] }.into())
        })
    }
}
