//! Objects by value: code, the function in it that makes the object, and that function's arguments.

use std::sync::Arc;

use bytes::Bytes;
use farcall_wire::{
    Contract, Digest, Error, ErrorKind, Kind, ObjectId, Reader, Result, Signature, Type, Writer,
    protocol::MAX_PARCEL_DEPTH,
};

use super::{Form, Indirect, Reference};
use crate::hosting::prelude::*;
use crate::{BoxFuture, Call, Payload, builtin, native::native, typed::codec::Encoder};

const MAX_URLS: usize = 16;
const MAX_CODE: usize = 256 << 20;

/// Gets a parcel's code and runs its function, for a call with the given chain.
pub type Opener =
    Arc<dyn Fn(Parcel, Vec<u64>) -> BoxFuture<'static, Result<Reference>> + Send + Sync>;

/// An object by value. Whoever first calls it gets the code, if its policy allows that, and makes
/// the object in a sandbox of its own.
///
/// As a [`Reference`], it equals any parcel with the same digest, function and arguments.
#[derive(Clone)]
pub struct Parcel(Arc<Contents>);

struct Contents {
    id: ObjectId,
    kind: Arc<Kind>,
    depth: usize,
    urls: Vec<String>,
    digest: Digest,
    signature: Signature,
    arguments: Payload,
    source: Option<Reference>,
}

impl Parcel {
    /// A parcel whose code the receiver fetches from one of `urls`. `make` is a call, which is not
    /// made here, of a function that returns a resource.
    pub async fn at(
        urls: impl IntoIterator<Item = impl Into<String>>,
        digest: Digest,
        make: Call,
    ) -> Result<Self> {
        Self::pack(urls.into_iter().map(Into::into).collect(), digest, None, make).await
    }

    /// A parcel whose receiver asks this process for `component`, unless it has that code already.
    pub async fn carrying(component: impl Into<Bytes>, make: Call) -> Result<Self> {
        let component = component.into();
        Self::pack(Vec::new(), Digest::of(&component), Some(Self::source_of(component)), make).await
    }

    /// The code's SHA-256.
    pub fn digest(&self) -> Digest {
        self.0.digest
    }

    /// Where the code may be fetched.
    pub fn urls(&self) -> &[String] {
        &self.0.urls
    }

    /// The function that makes the object.
    pub fn signature(&self) -> &Signature {
        &self.0.signature
    }

    /// That function's arguments.
    pub fn arguments(&self) -> &Payload {
        &self.0.arguments
    }

    pub(crate) fn assemble(
        kind: Arc<Kind>,
        urls: Vec<String>,
        digest: Digest,
        signature: Signature,
        arguments: Payload,
        source: Option<Reference>,
    ) -> Self {
        let mut identity = [
            &digest.as_bytes()[..],
            signature.fingerprint(),
            Digest::of(&arguments.bytes).as_bytes(),
        ]
        .concat();
        arguments
            .references
            .iter()
            .for_each(|reference| identity.extend(reference.id().as_bytes()));
        let hash = Digest::of(&identity);
        let id = ObjectId::from_bytes(std::array::from_fn(|at| hash.as_bytes()[at]));
        let packed = arguments.references.iter().chain(&source).filter_map(Reference::as_parcel);
        let depth = 1 + packed.map(|parcel| parcel.0.depth).max().unwrap_or(0);
        Self(Arc::new(Contents { id, kind, depth, urls, digest, signature, arguments, source }))
    }

    pub(super) fn id(&self) -> ObjectId {
        self.0.id
    }

    pub(crate) fn kind(&self) -> &Arc<Kind> {
        &self.0.kind
    }

    pub(super) fn not_opened_here(&self) -> Error {
        ErrorKind::Denied
            .error(format!("the object is a parcel of code ({}), and this program opens none", self.digest()))
            .with_help("give `farcall call` a --policy with `allow.code = [\"caller\"]`, or use farcall-runtime's Host::client_with, or a host's `open` in Python and Node")
    }
}

/// How a host makes, passes on and opens a [`Parcel`].
#[easy_ext::ext(ParcelExt)]
#[allow(async_fn_in_trait)]
pub impl Parcel {
    /// An object that hands `component` to whoever holds it.
    fn source_of(component: Bytes) -> Reference {
        let contract = Contract::new(Kind::default(), vec![builtin::CODE.clone()], "".into());
        native(Arc::new(contract), move |_, _| {
            let mut result = Encoder::default();
            result.bytes.put_counted(&component);
            Box::pin(async { Ok(result.finish()) })
        })
    }

    /// Makes a parcel of the call `make`, whose code is at `urls` or comes from `source`.
    async fn pack(
        urls: Vec<String>,
        digest: Digest,
        source: Option<Reference>,
        mut make: Call,
    ) -> Result<Parcel> {
        let function = make.signature.to_function()?;
        let Some(Type::Own(resource)) = function.result() else {
            return Err(ErrorKind::TypeMismatch
                .error(format!(
                    "`{}` does not return a resource, so it makes no parcel",
                    make.signature
                ))
                .with_note(format!("it is  {function}")));
        };
        let interfaces = Some(resource.interface().to_owned()).filter(|name| !name.is_empty());
        let kind = Kind {
            resource: Some(resource.id().to_owned()),
            interfaces: interfaces.into_iter().collect(),
        };
        Reference::resolve_all(&mut make.arguments.references).await?;
        let parcel =
            Self::assemble(Arc::new(kind), urls, digest, make.signature, make.arguments, source);
        if parcel.0.depth > MAX_PARCEL_DEPTH || parcel.0.urls.len() > MAX_URLS {
            let message = format!(
                "a parcel has at most {MAX_URLS} URLs, and parcels {MAX_PARCEL_DEPTH} deep in it"
            );
            return Err(ErrorKind::Limit.error(message));
        }
        Ok(parcel)
    }

    /// The object that hands out the code, if the sender offered it.
    fn source(&self) -> Option<&Reference> {
        self.0.source.as_ref()
    }

    /// The same parcel, with each reference in it put through `change`.
    fn with_references(
        &self,
        mut change: impl FnMut(&Reference) -> Result<Reference>,
    ) -> Result<Parcel> {
        let Contents { kind, urls, digest, signature, arguments, source, .. } = &*self.0;
        let references = arguments.references.iter().map(&mut change).collect::<Result<_>>()?;
        let arguments = Payload { bytes: arguments.bytes.clone(), references };
        let source = source.as_ref().map(change).transpose()?;
        Ok(Self::assemble(
            kind.clone(),
            urls.clone(),
            *digest,
            signature.clone(),
            arguments,
            source,
        ))
    }

    /// Asks the source for the code. The bytes are not checked.
    async fn ask_for_code(source: &Reference) -> Result<Bytes> {
        let mut call = Call::new(builtin::CODE.signature().clone(), Payload::default());
        call.routing.result_limit = MAX_CODE + 8;
        let encoded = source.call(call).await?.result.bytes;
        Ok(encoded.slice_ref(Reader::new(&encoded).bytes()?))
    }

    /// A reference that calls `open` at its first call, and is passed on as the parcel.
    fn opened_by(&self, open: Opener) -> Reference {
        Indirect::opening(self.clone(), open)
    }
}

impl From<Parcel> for Reference {
    fn from(parcel: Parcel) -> Self {
        Self(Form::Parcel(parcel))
    }
}
