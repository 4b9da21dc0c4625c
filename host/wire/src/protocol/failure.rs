//! An [`Error`] on the wire. Writing cuts it to the bounds that reading enforces.

use super::reasons;
use crate::{Error, ErrorKind, Malformed, Reader, Writer};

const MAX_TEXT: usize = 2048;
const MAX_NOTES: usize = 24;
const MAX_CAUSES: usize = 8;

impl Error {
    /// Appends the error's encoding. Of a long chain of causes, the first ones and the root are kept.
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut chain: Vec<&Error> =
            std::iter::successors(Some(self), |error| error.caused_by()).collect();
        if chain.len() > MAX_CAUSES {
            chain.drain(MAX_CAUSES - 1..chain.len() - 1);
        }
        let text = |out: &mut Vec<u8>, text: &str| {
            out.put_str(&text[..text.floor_char_boundary(MAX_TEXT)])
        };
        out.put_list(&chain, |out, error| {
            out.put_str(error.kind().name());
            text(out, error.message());
            let notes = reasons::notes_to_send(error);
            out.put_list(&notes[..notes.len().min(MAX_NOTES)], |out, note| text(out, note));
            out.put_option(error.help(), text);
        });
    }

    /// Reads what [`Error::write`] wrote.
    pub fn read(reader: &mut Reader<'_>) -> Result<Self, Malformed> {
        let text = |reader: &mut Reader<'_>| match reader.str()? {
            text if text.len() <= MAX_TEXT => Ok(text.to_owned()),
            _ => Err(Malformed("an error's text is too long")),
        };
        let chain = reader.list(MAX_CAUSES, |reader| {
            let name = reader.str()?;
            // A kind from a later version promises nothing about whether the call ran.
            let kind = ErrorKind::ALL
                .iter()
                .find(|kind| kind.name() == name)
                .unwrap_or(&ErrorKind::UnknownOutcome);
            let error = kind.error(text(reader)?);
            let error = reader.list(MAX_NOTES, text)?.into_iter().fold(error, Error::with_note);
            Ok(reasons::restore(reader.option(text)?.into_iter().fold(error, Error::with_help)))
        })?;
        chain
            .into_iter()
            .rev()
            .reduce(|cause, error| error.with_cause(cause))
            .ok_or(Malformed("an error is empty"))
    }
}
