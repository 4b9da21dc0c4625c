//! Services' functions as tools for the Model Context Protocol, which `farcall mcp` speaks.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use farcall_client::{
    Call, Payload, Reference,
    hosting::{Reading, collect_streams, json, make_streams},
};
use farcall_wire::{
    Contract, Error, ErrorKind, Function, Result, Type, check_types_size, protocol::Budget, stream,
};
use serde_json::{Value as Json, json};

use crate::{
    function_name::{is_method, shortest},
    http::Describer,
    requester::has_handles,
};

/// The most bytes of a tool's arguments, and of the streams in its result.
const MAX_VALUES: usize = 16 << 20;
/// Some clients take no longer name.
const MAX_NAME: usize = 64;

/// The tools of some services, by name.
#[derive(Default)]
pub struct Tools(BTreeMap<String, Tool>);

struct Tool {
    service: Reference,
    function: Function,
    description: Json,
}

impl Tools {
    /// Adds a service's functions, with `prefix` before their names. Returns those that are left out,
    /// since a tool cannot take or return an object.
    pub fn add(
        &mut self,
        prefix: &str,
        service: &Reference,
        contract: &Arc<Contract>,
    ) -> Result<Vec<String>> {
        check_types_size(contract.functions())?;
        let (describer, mut left_out) = (Describer::new(contract.wit()), Vec::new());
        let is_resource = contract.kind().resource.is_some();
        for function in contract.functions().iter().filter(|it| is_method(it) == is_resource) {
            let short = shortest(contract.functions(), function);
            if has_handles(function.types()) {
                left_out.push(short);
                continue;
            }
            let base = format!("{prefix}{short}")
                .replace(|c: char| !c.is_ascii_alphanumeric() && c != '-', "_");
            let base = format!("{base:.*}", MAX_NAME - 4);
            let mut names =
                [base.clone()].into_iter().chain((2..).map(|n: u32| format!("{base}_{n}")));
            let name = names.find(|name| !self.0.contains_key(name)).unwrap_or_default();
            let description = describer.tool(&name, function);
            self.0.insert(
                name,
                Tool { service: service.clone(), function: function.clone(), description },
            );
        }
        Ok(left_out)
    }

    /// The `tools` of a `tools/list`.
    pub fn list(&self) -> Json {
        self.0.values().map(|tool| tool.description.clone()).collect()
    }

    /// The result of a `tools/call`, or `None` if there is no such tool.
    pub async fn call(&self, name: &str, arguments: &Json, timeout: Duration) -> Option<Json> {
        let late =
            |_| Err(ErrorKind::Deadline.error(format!("the tool did not end within {timeout:?}")));
        let outcome = tokio::time::timeout(timeout, self.0.get(name)?.call(arguments)).await;
        let (text, is_error) =
            outcome.unwrap_or_else(late).unwrap_or_else(|error| (explain(&error), true));
        Some(json!({ "content": [{ "type": "text", "text": text }], "isError": is_error }))
    }
}

impl Tool {
    /// The result as JSON, and whether it is an `err`.
    async fn call(&self, arguments: &Json) -> Result<(String, bool)> {
        let (params, text) = (
            self.function.params(),
            if arguments.is_null() { "{}".into() } else { arguments.to_string() },
        );
        let no_objects =
            &mut |_: &str| Err(ErrorKind::TypeMismatch.error("a tool takes no objects"));
        let bytes = json::read_arguments(
            text.as_bytes(),
            &stream::collected_params(params),
            MAX_VALUES,
            no_objects,
        )?;
        let arguments = Payload { bytes: bytes.into(), references: Vec::new() };
        let arguments = make_streams(params.iter().map(|(_, ty)| ty), &arguments)?;
        let result = self
            .service
            .call(Call::new(self.function.signature().clone(), arguments))
            .await?
            .result;
        let Some(ty) = self.function.result() else { return Ok(("null".into(), false)) };
        let result =
            collect_streams(ty, result, &Reading::default(), &Budget::new(MAX_VALUES)).await?;
        let mut text = Vec::new();
        json::write_result(&result.bytes, Some(&stream::collected(ty)), &mut |_| None, &mut text)?;
        let is_err = matches!(ty, Type::Result(_)) && result.bytes.starts_with(&[1]);
        Ok((String::from_utf8_lossy(&text).into_owned(), is_err))
    }
}

fn explain(error: &Error) -> String {
    let notes =
        error.notes().iter().cloned().chain(error.help().map(|help| format!("help: {help}")));
    let more = notes.chain(error.caused_by().map(|cause| format!("caused by {}", explain(cause))));
    more.fold(format!("error[{}]: {}", error.kind(), error.message()), |text, line| {
        text + "\n  " + &line
    })
}
