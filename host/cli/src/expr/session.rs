//! Runs statements against one object, one call at a time, and keeps their variables.

use std::{
    collections::{HashMap, HashSet, VecDeque},
    sync::Arc,
    time::Duration,
};

use farcall_client::{
    Call, Client, Metadata, ObjectId, Parcel, Payload, Reference, hosting::prelude::*,
};
use farcall_wire::{
    Contract, Error, ErrorKind, Function, Reader, Result, Value, stream, text::nearest,
};

use super::{
    evaluated::{Evaluated, Outgoing},
    literal::arguments,
    resolve::{has_function, resolve},
    scope::Arguments,
    shown::Shown,
    syntax::{Chain, Node, Statement, Step, shorten},
};
use crate::code::inspect;

/// What goes with every call.
#[derive(Default)]
pub(crate) struct CallOptions {
    pub timeout: Option<Duration>,
    pub metadata: Metadata,
    /// The first call's key. The second call's is `KEY#2`, and so on.
    pub idempotency_key: Option<String>,
    /// Whether standard input is there for an argument to take.
    pub has_stdin: bool,
}

/// An object, and the variables that hold what it has returned.
pub(crate) struct Session {
    client: Client,
    target: Reference,
    contract: Arc<Contract>,
    /// The contracts of the target's own resources, by resource id.
    resources: HashMap<String, Arc<Contract>>,
    variables: HashMap<String, Evaluated>,
    options: CallOptions,
    calls_made: u64,
}

impl Session {
    /// Asks `target` for its contract. `client` finds the references that are written as URLs.
    pub async fn open(client: Client, target: Reference, options: CallOptions) -> Result<Self> {
        let contract = with_timeout(options.timeout, target.contract()).await?;
        let (resources, variables) = Default::default();
        Ok(Self { client, target, contract, resources, variables, options, calls_made: 0 })
    }

    /// What shows `result`. The streams and futures in it are read for that.
    pub async fn output(&self, result: Evaluated) -> Result<Shown> {
        Shown::of(result, self.options.timeout).await
    }

    /// Runs one statement, and returns its result unless it has none or is a `let`.
    pub async fn run(&mut self, statement: &Statement<'_>) -> Result<Option<Evaluated>> {
        let Some(variable) = statement.variable else {
            return self.evaluate(&statement.chain).await;
        };
        let evaluated = self.value_of(&statement.chain).await?;
        self.variables.insert(variable.to_owned(), evaluated);
        Ok(None)
    }

    async fn value_of(&mut self, chain: &Chain<'_>) -> Result<Evaluated> {
        Box::pin(self.evaluate(chain)).await?.ok_or_else(|| no_result(&shorten(chain.text)))
    }

    async fn evaluate(&mut self, chain: &Chain<'_>) -> Result<Option<Evaluated>> {
        let (mut current, mut steps) = self.start(chain).await?;
        while let [step, rest @ ..] = steps {
            let name = shorten(chain.before(steps));
            let evaluated = current.ok_or_else(|| no_result(&name))?;
            (current, steps) = match evaluated.as_object(&name)?.filter(|_| step.word().is_some()) {
                Some(object) => {
                    let contract = self.contract_of(object).await?;
                    let (function, nodes, rest) = resolve(&contract, steps)?;
                    (self.call(object, function, nodes).await?, rest)
                }
                None => (Some(evaluated.part(step, &name)?), rest),
            };
        }
        Ok(current)
    }

    /// The value that `chain` starts from, and the steps that are left.
    async fn start<'a>(
        &mut self,
        chain: &'a Chain<'a>,
    ) -> Result<(Option<Evaluated>, &'a [Step<'a>])> {
        if let Some(url) = chain.reference {
            let found = with_timeout(self.options.timeout, async { self.client.lookup(url).await });
            return Ok((Some(Evaluated::object(found.await?)), &chain.steps));
        }
        let rest = &chain.steps[1..];
        let head = chain.head().filter(|word| !word.escaped);
        // A service may have functions of these names too.
        let is_free = |name| !has_function(&self.contract, name);
        match head.map(|word| (word.label, word.arguments.as_deref())) {
            Some((name, None)) if let Some(evaluated) = self.variables.get(name) => {
                return Ok((Some(evaluated.clone()), rest));
            }
            Some(("drop", Some([Node::Chain(what)])))
                if is_free("drop") || self.is_variable(what) =>
            {
                return self.drop(what).await.map(|()| (None, rest));
            }
            Some(("parcel", Some([Node::String(codebase)]))) if !rest.is_empty() => {
                return self.parcel(codebase, rest).await;
            }
            Some((name @ ("drop" | "parcel"), _)) if is_free(name) => return Err(misused(name)),
            _ => {}
        }
        let (target, contract) = (self.target.clone(), self.contract.clone());
        let (function, nodes, rest) =
            resolve(&contract, &chain.steps).map_err(|error| self.or_variable(chain, error))?;
        Ok((self.call(&target, function, nodes).await?, rest))
    }

    async fn call(
        &mut self,
        object: &Reference,
        function: &Function,
        nodes: &[Node<'_>],
    ) -> Result<Option<Evaluated>> {
        let (mut call, given) = self.prepare(function, nodes).await?;
        call.metadata = self.options.metadata.clone();
        self.calls_made += 1;
        call.idempotency_key =
            self.options.idempotency_key.as_ref().map(|key| match self.calls_made {
                1 => key.clone(),
                number => format!("{key}#{number}"),
            });
        self.options.timeout.into_iter().for_each(|timeout| call.set_timeout(timeout));
        let reply = object.call(call).await?;
        self.forget(&given);
        for (key, value) in reply.metadata.iter() {
            tracing::info!("reply metadata: {key}={value}");
        }
        let Some(ty) = function.result() else { return Ok(None) };
        let mut reader = Reader::new(&reply.result.bytes);
        let value = Value::read(&mut reader, ty)?;
        reader.finish()?;
        let references = reply.result.references.into_iter().map(|it| self.with_opener(it));
        Ok(Some(Evaluated::new(value, ty.clone(), references.collect())))
    }

    /// A call of `function`, and the references that it gives away.
    ///
    /// The written values are checked first, so that a slip in one is found before a nested call runs.
    async fn prepare(
        &mut self,
        function: &Function,
        nodes: &[Node<'_>],
    ) -> Result<(Call, HashSet<ObjectId>)> {
        let mut scope = self.scope(None);
        let mut values = arguments(function, nodes, &mut scope)?;
        let (nested, mut outgoing) = (scope.nested, scope.outgoing);
        if !nested.is_empty() || function.params().iter().any(|(_, ty)| stream::is_in(ty)) {
            let mut results = VecDeque::new();
            for chain in nested {
                results.push_back(self.value_of(chain).await?);
            }
            let mut scope = self.scope(Some(results));
            values = arguments(function, nodes, &mut scope)?;
            outgoing = scope.outgoing;
        }
        let mut bytes = Vec::new();
        for (value, (_, ty)) in values.into_iter().zip(function.params()) {
            value.write(&mut bytes, ty)?;
        }
        let payload = Payload { bytes: bytes.into(), references: outgoing.references };
        Ok((Call::new(function.signature().clone(), payload), outgoing.given))
    }

    fn scope<'a>(&mut self, results: Option<VecDeque<Evaluated>>) -> Arguments<'_, 'a> {
        Arguments {
            variables: &self.variables,
            contract: &self.contract,
            has_stdin: &mut self.options.has_stdin,
            nested: Vec::new(),
            results,
            outgoing: Outgoing::default(),
        }
    }

    async fn parcel<'a>(
        &mut self,
        codebase: &str,
        steps: &'a [Step<'a>],
    ) -> Result<(Option<Evaluated>, &'a [Step<'a>])> {
        let code = inspect(codebase, &self.client.options().ca_files).await?;
        let (function, nodes, rest) = resolve(&code.contract, steps)?;
        let (make, given) = self.prepare(function, nodes).await?;
        let parcel = match code.codebase.urls().iter().any(|url| url.is_local_file()) {
            true => Parcel::carrying(code.bytes, make).await?,
            false => Parcel::at(code.codebase.to_strings(), code.digest, make).await?,
        };
        self.forget(&given);
        Ok((Some(Evaluated::object(self.with_opener(parcel.into()))), rest))
    }

    /// A parcel opens here under the client's policy, also if no connection brought it.
    fn with_opener(&self, reference: Reference) -> Reference {
        match (reference.as_parcel(), &self.client.options().hosting().opener) {
            (Some(parcel), Some(opener)) => parcel.opened_by(opener.clone()),
            _ => reference,
        }
    }

    async fn drop(&mut self, what: &Chain<'_>) -> Result<()> {
        let evaluated = self.value_of(what).await?;
        if let Value::Handle(at) = evaluated.value {
            evaluated.reference(at, &shorten(what.text))?;
        }
        self.forget(&evaluated.references().map(Reference::id).collect());
        Ok(())
    }

    fn forget(&mut self, gone: &HashSet<ObjectId>) {
        if !gone.is_empty() {
            self.variables.values_mut().for_each(|evaluated| evaluated.forget(gone));
        }
    }

    /// The target's contract lists its resources' methods, which saves asking each of them.
    async fn contract_of(&mut self, object: &Reference) -> Result<Arc<Contract>> {
        let kind = object.kind().filter(|_| object.as_parcel().is_none());
        if let Some((kind, id)) =
            kind.as_ref().and_then(|kind| Some((kind, kind.resource.as_ref()?)))
        {
            let contract = self.resources.entry(id.clone()).or_insert_with(|| {
                let methods =
                    self.contract.functions().iter().filter(|it| it.receiver() == kind.resource);
                Arc::new(Contract::new((**kind).clone(), methods.cloned().collect(), "".into()))
            });
            if !contract.functions().is_empty() {
                return Ok(contract.clone());
            }
        }
        with_timeout(self.options.timeout, object.contract()).await
    }

    fn is_variable(&self, chain: &Chain<'_>) -> bool {
        chain
            .head()
            .is_some_and(|word| word.arguments.is_none() && self.variables.contains_key(word.label))
    }

    /// Suggests a variable, since `x.get()` may misspell one and not a function.
    fn or_variable(&self, chain: &Chain<'_>, error: Error) -> Error {
        let Some(head) = chain.head().filter(|word| word.arguments.is_none()) else { return error };
        let mut names: Vec<_> = self.variables.keys().map(String::as_str).collect();
        names.sort_unstable();
        match nearest(head.label, names) {
            Some(name) => error
                .with_note(format!("there is no variable `{}`, but there is `{name}`", head.label)),
            None => error,
        }
    }
}

/// Holds the steps around a call to the same timeout as the call.
pub(crate) async fn with_timeout<T>(
    timeout: Option<Duration>,
    step: impl Future<Output = Result<T>>,
) -> Result<T> {
    let Some(timeout) = timeout else { return step.await };
    tokio::time::timeout(timeout, step).await.unwrap_or_else(|_| {
        Err(ErrorKind::Deadline
            .error(format!("the host did not answer within {timeout:?}"))
            .with_help("check the address, or allow more time with --timeout"))
    })
}

fn no_result(call: &str) -> Error {
    ErrorKind::TypeMismatch.error(format!("`{call}` has no result to use"))
}

fn misused(name: &str) -> Error {
    let (takes, example) = match name {
        "drop" => ("one variable", "drop(c)"),
        _ => ("a codebase, and then a function of that code", "parcel(\"./pi.wasm\").make(1000)"),
    };
    ErrorKind::TypeMismatch
        .error(format!("`{name}` takes {takes}"))
        .with_help(format!("write {example}"))
}
