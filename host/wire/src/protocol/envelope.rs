//! Everything in a message but its values: references, metadata, keys and the chain of callers.
//!
//! An envelope is a run of tagged, counted fields, and is empty for a plain call. A receiver skips
//! an unknown field with an even tag, and refuses the call for one with an odd tag.

use std::sync::Arc;

use bytes::Bytes;

use crate::{
    Address, Digest, Error, ErrorKind, Kind, MAX_KEY, Malformed, ObjectId, Reader, Signature,
    Writer,
};

/// The most bytes in an envelope.
pub const MAX_ENVELOPE: usize = 32 << 20;
/// The most instances that one chain of calls may hold.
pub const MAX_CHAIN: usize = 64;
/// The most peers that a reference may pass through on its way from its object.
pub const MAX_HOPS: u8 = 16;
/// How deep parcels may be packed in parcels.
pub const MAX_PARCEL_DEPTH: usize = 8;

const MAX_PARCELS: usize = 4096;
const MAX_ORIGINS: usize = 256;
const MAX_URLS: usize = 16;
const MAX_SMALL_FIELD: usize = 64 << 10;
const MAX_METADATA_ENTRIES: usize = 128;

const REFERENCES: u8 = 1;
const METADATA: u8 = 2;
const KEY: u8 = 3;
const IDEMPOTENCY_KEY: u8 = 5;
const CHAIN: u8 = 6;
const OWNER: u8 = 8;

/// A message's envelope.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Envelope {
    /// What [`Sent`] references point into, so that many of one kind cost little.
    pub origins: Vec<Origin>,
    /// What the handles in the values point into.
    pub references: Vec<Sent>,
    /// The application's own keys and values.
    pub metadata: Vec<(String, String)>,
    /// Which of a service's keyed objects is meant.
    pub key: Option<String>,
    /// Asks that a repeat of the call get the first one's reply, and not run.
    pub idempotency_key: Option<String>,
    /// A mark for each instance that is waiting for this call.
    pub chain: Vec<u64>,
    /// In a reply: the host of the cluster that the call was passed on to.
    pub owner: Option<Box<Address>>,
    /// Whether it held a field that must be understood, and was not.
    pub misunderstood: bool,
}

/// What a reference stands for, and where that lives.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct Origin {
    /// What kind of object it is.
    pub kind: Arc<Kind>,
    /// Where its host listens. A client's object has no address.
    pub addresses: Vec<Address>,
}

/// A reference on the wire. Each `Mine` and `Relayed` gives the receiver one lease on its route.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs, reason = "`origin` is a place in `Envelope::origins`")]
pub enum Sent {
    /// A route that the receiver lent, coming back, or the id of one of the receiver's objects.
    Yours(ObjectId),
    /// The sender's own object. Its route is its id.
    Mine { id: ObjectId, origin: usize },
    /// A third party's object. The sender relays calls to `route`, so a false `id` captures nothing.
    Relayed { id: ObjectId, route: ObjectId, hops: u8, origin: usize },
    /// An object by value.
    Parcel(Box<SentParcel>),
    /// One key of a `per-key` service, which is a `Yours`, a `Mine` or a `Relayed`.
    Keyed(Box<Sent>, String),
}

/// A parcel on the wire.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SentParcel {
    /// The kind that the sender says it makes, as a place in [`Envelope::origins`].
    pub origin: usize,
    /// Where the code may be fetched.
    pub urls: Vec<String>,
    /// The code.
    pub digest: Digest,
    /// The function that makes the object.
    pub signature: Signature,
    /// That function's arguments.
    pub arguments: Bytes,
    /// The references among them.
    pub references: Vec<Sent>,
    /// An object that hands out the code.
    pub source: Option<Sent>,
}

impl Envelope {
    /// Encodes the envelope, or fails if a receiver would refuse it.
    pub fn to_bytes(&self) -> Result<Bytes, Error> {
        let mut out = Vec::new();
        let mut field = |tag: u8, present: bool, most: usize, write: &dyn Fn(&mut Vec<u8>)| {
            if !present {
                return true;
            }
            let mut bytes = Vec::new();
            write(&mut bytes);
            out.push(tag);
            out.put_counted(&bytes);
            bytes.len() <= most
        };
        let references_fit = self.origins.len() <= MAX_ORIGINS
            && self.references.iter().map(Sent::parcels).sum::<usize>() <= MAX_PARCELS
            && self.references.iter().all(|sent| sent.fits(0))
            && field(
                REFERENCES,
                !self.references.is_empty(),
                MAX_ENVELOPE - 6 * MAX_SMALL_FIELD,
                &|out| {
                    out.put_list(&self.origins, |out, origin| origin.write(out));
                    out.put_list(&self.references, |out, sent| sent.write(out));
                },
            );
        let metadata_fits = self.metadata.len() <= MAX_METADATA_ENTRIES
            && field(METADATA, !self.metadata.is_empty(), MAX_SMALL_FIELD, &|out| {
                out.put_list(&self.metadata, |out, (key, value)| {
                    [key, value].into_iter().for_each(|text| out.put_str(text))
                });
            });
        let texts_fit = [(KEY, &self.key), (IDEMPOTENCY_KEY, &self.idempotency_key)]
            .into_iter()
            .all(|(tag, text)| {
                field(tag, text.is_some(), MAX_SMALL_FIELD, &|out| {
                    out.put_str(text.as_deref().unwrap_or_default())
                })
            });
        let chain_fits = self.chain.len() <= MAX_CHAIN
            && field(CHAIN, !self.chain.is_empty(), MAX_SMALL_FIELD, &|out| {
                out.put_list(&self.chain, |out, mark| out.extend(mark.to_le_bytes()));
            });
        field(OWNER, self.owner.is_some(), MAX_SMALL_FIELD, &|out| {
            self.owner.iter().for_each(|owner| out.put_str(&owner.to_string()))
        });
        let passed = match (references_fit, metadata_fits, texts_fit, chain_fits) {
            (true, true, true, true) => return Ok(out.into()),
            (false, ..) => {
                "a message's references are over 31 MiB, 256 kinds or 4096 parcels, or a parcel is packed over 8 deep or has over 16 URLs"
            }
            (_, false, ..) => "a message's metadata is over 64 KiB or 128 entries",
            (.., false, _) => "a key is over 64 KiB",
            (.., false) => "a chain of calls is over 64 deep",
        };
        Err(ErrorKind::Limit.error(passed))
    }

    /// Parses an envelope. Parcels keep slices of `bytes`.
    pub fn parse(bytes: &Bytes) -> Result<Self, Malformed> {
        let mut envelope = Self::default();
        let mut fields = Reader::new(bytes);
        while !fields.rest().is_empty() {
            let (tag, field) = (fields.byte()?, fields.bytes()?);
            if matches!(tag, METADATA | KEY | IDEMPOTENCY_KEY) && field.len() > MAX_SMALL_FIELD {
                return Err(Malformed("an envelope's field is too long"));
            }
            let reader = &mut Reader::new(field);
            match tag {
                REFERENCES if !envelope.references.is_empty() => {
                    return Err(Malformed("references are listed twice"));
                }
                REFERENCES => {
                    envelope.origins = reader.list(MAX_ORIGINS, Origin::read)?;
                    let mut parser =
                        SentParser { bytes, origins: envelope.origins.len(), parcels: 0 };
                    envelope.references =
                        reader.list(usize::MAX, |reader| parser.read(reader, 0))?;
                }
                METADATA => {
                    envelope.metadata = reader
                        .list(MAX_METADATA_ENTRIES, |reader| Ok((text(reader)?, text(reader)?)))?
                }
                KEY => envelope.key = Some(text(reader)?),
                IDEMPOTENCY_KEY => envelope.idempotency_key = Some(text(reader)?),
                CHAIN => {
                    envelope.chain =
                        reader.list(MAX_CHAIN, |reader| reader.array().map(u64::from_le_bytes))?
                }
                OWNER => envelope.owner = usable(reader.str()?).map(Box::new),
                unknown => envelope.misunderstood |= unknown % 2 == 1,
            }
        }
        Ok(envelope)
    }
}

/// Parses one address. An unknown kind is skipped, and so is a list, whose hosts would be dialled
/// without each being checked.
fn usable(url: &str) -> Option<Address> {
    let address = (url.len() <= 512).then(|| url.parse().ok())?;
    address.filter(|address| !matches!(address, Address::Several(_)))
}

impl Origin {
    /// The approximate memory that the origin takes.
    pub fn weight(&self) -> usize {
        let names =
            self.kind.interfaces.iter().chain(&self.kind.resource).map(|name| name.len() + 48);
        128 + names.sum::<usize>() + self.addresses.len() * 512
    }

    fn write(&self, out: &mut Vec<u8>) {
        self.kind.write(out);
        out.put_list(&self.addresses[..self.addresses.len().min(MAX_URLS)], |out, address| {
            out.put_str(&address.to_string())
        });
    }

    fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let kind = Arc::new(Kind::read(reader)?);
        let addresses = reader.list(MAX_URLS, |reader| reader.str().map(usable))?;
        Ok(Self { kind, addresses: addresses.into_iter().flatten().collect() })
    }
}

impl Sent {
    /// Whether a receiver accepts this reference inside `depth` parcels.
    fn fits(&self, depth: usize) -> bool {
        let Self::Parcel(parcel) = self else { return true };
        depth < MAX_PARCEL_DEPTH
            && parcel.urls.len() <= MAX_URLS
            && parcel.references.iter().chain(&parcel.source).all(|inner| inner.fits(depth + 1))
    }

    fn parcels(&self) -> usize {
        match self {
            Self::Parcel(parcel) => {
                1 + parcel.references.iter().chain(&parcel.source).map(Self::parcels).sum::<usize>()
            }
            _ => 0,
        }
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Yours(route) => {
                out.push(0);
                out.extend(route.as_bytes());
            }
            Self::Mine { id, origin } => {
                out.push(1);
                out.extend(id.as_bytes());
                out.put_unsigned(*origin as u64);
            }
            Self::Relayed { id, route, hops, origin } => {
                out.push(2);
                out.extend(id.as_bytes().iter().chain(route.as_bytes()).chain([hops]));
                out.put_unsigned(*origin as u64);
            }
            Self::Keyed(service, key) => {
                out.push(4);
                out.put_str(key);
                service.write(out);
            }
            Self::Parcel(parcel) => {
                out.push(3);
                out.put_unsigned(parcel.origin as u64);
                out.put_list(&parcel.urls, |out, url| out.put_str(url));
                out.extend(parcel.digest.as_bytes());
                out.put_counted(parcel.signature.as_bytes());
                out.put_counted(&parcel.arguments);
                out.put_list(&parcel.references, |out, sent| sent.write(out));
                out.put_option(parcel.source.as_ref(), |out, sent| sent.write(out));
            }
        }
    }
}

struct SentParser<'a> {
    bytes: &'a Bytes,
    origins: usize,
    parcels: usize,
}

impl SentParser<'_> {
    fn read(&mut self, reader: &mut Reader<'_>, depth: usize) -> Result<Sent, Malformed> {
        let id = |reader: &mut Reader<'_>| reader.array().map(ObjectId::from_bytes);
        Ok(match reader.byte()? {
            0 => Sent::Yours(id(reader)?),
            1 => Sent::Mine { id: id(reader)?, origin: reader.case(self.origins)? },
            2 => Sent::Relayed {
                id: id(reader)?,
                route: id(reader)?,
                hops: reader.byte()?,
                origin: reader.case(self.origins)?,
            },
            3 if depth < MAX_PARCEL_DEPTH && self.parcels < MAX_PARCELS => {
                self.parcels += 1;
                Sent::Parcel(Box::new(SentParcel {
                    origin: reader.case(self.origins)?,
                    urls: reader.list(MAX_URLS, text)?,
                    digest: Digest::from_bytes(reader.array()?),
                    signature: Signature::from_bytes(reader.bytes()?)?,
                    arguments: self.bytes.slice_ref(reader.bytes()?),
                    references: reader.list(usize::MAX, |reader| self.read(reader, depth + 1))?,
                    source: reader.option(|reader| self.read(reader, depth + 1))?,
                }))
            }
            3 => return Err(Malformed("parcels are too many, or packed too deep")),
            4 => match (text(reader)?, reader.rest().first()) {
                (key, Some(0..=2)) if key.len() <= MAX_KEY => {
                    Sent::Keyed(Box::new(self.read(reader, depth)?), key)
                }
                _ => return Err(Malformed("a key is too long, or is not of a service")),
            },
            _ => return Err(Malformed("a reference is of an unknown form")),
        })
    }
}

fn text(reader: &mut Reader<'_>) -> Result<String, Malformed> {
    reader.str().map(str::to_owned)
}
