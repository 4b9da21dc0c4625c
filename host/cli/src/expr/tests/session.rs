//! Statements run against a small bank of native objects.

use std::sync::{
    Arc, LazyLock,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use farcall_bindgen::World;
use farcall_client::{
    BoxFuture, Call, Client, Object, Payload, Reference, Reply, hosting::prelude::*,
};
use farcall_wire::{Contract, Function, Kind, Reader, Result, Value};

use crate::expr::{CallOptions, Session, Wave, parse};

const WIT: &str = "
package test:bank;
interface bank {
  resource account { constructor(balance: u64); balance: func() -> u64; }
  record pair { name: string, first: account, second: account }
  open: func(balance: u64) -> result<account, string>;
  twins: func(balance: u64) -> pair;
  total: func(accounts: list<option<borrow<account>>>) -> u64;
  close: func(account: account);
  live: func() -> u8;
  shout: func(text: string) -> string;
}";

static FUNCTIONS: LazyLock<Vec<Function>> =
    LazyLock::new(|| World::from_text(WIT, None).unwrap().exports.remove(0).functions);

/// The bank, or with a balance one of its accounts.
struct Bank {
    balance: Option<u64>,
    live: Arc<AtomicU64>,
}

impl Bank {
    fn answer(
        &self,
        name: &str,
        arguments: &[Value],
        given: &[Reference],
        made: &mut Vec<Reference>,
    ) -> Value {
        let mut account = |balance| {
            self.live.fetch_add(1, SeqCst);
            made.push(Reference::export(Bank { balance: Some(balance), live: self.live.clone() }));
            Value::Handle(made.len() - 1)
        };
        let case = |at, value| Value::Case(at, Some(Box::new(value)));
        let balance = |account: &Reference| account.downcast::<Bank>().unwrap().balance.unwrap();
        match (name, arguments) {
            ("account", [Value::Unsigned(n)]) => account(*n),
            ("open", [Value::Unsigned(0)]) => case(1, Value::String("empty".into())),
            ("open", [Value::Unsigned(n)]) => case(0, account(*n)),
            ("twins", [Value::Unsigned(n)]) => {
                Value::Items(vec![Value::String("twins".into()), account(*n), account(n + 1)])
            }
            ("shout", [Value::String(text)]) => Value::String(text.to_uppercase()),
            ("balance", _) => Value::Unsigned(self.balance.unwrap()),
            ("total", _) => Value::Unsigned(given.iter().map(balance).sum()),
            _ => Value::Unsigned(self.live.load(SeqCst)),
        }
    }
}

impl Object for Bank {
    fn contract(&self) -> Arc<Contract> {
        let resource = self.balance.map(|_| "test:bank/bank#account".to_owned());
        Arc::new(Contract::new(
            Kind { resource, interfaces: Vec::new() },
            FUNCTIONS.clone(),
            "".into(),
        ))
    }

    fn call(&self, call: Call) -> BoxFuture<'_, Result<Reply>> {
        Box::pin(async move {
            let function = &FUNCTIONS[self.contract().find(&call.signature)?];
            let mut reader = Reader::new(&call.arguments.bytes);
            let params = function.params().iter();
            let arguments: Vec<_> =
                params.map(|(_, ty)| Value::read(&mut reader, ty).unwrap()).collect();
            let (mut bytes, mut references) = (Vec::new(), Vec::new());
            let result = self.answer(
                function.label(),
                &arguments,
                &call.arguments.references,
                &mut references,
            );
            function.result().map(|ty| result.write(&mut bytes, ty)).transpose()?;
            Ok(Payload { bytes: bytes.into(), references }.into())
        })
    }
}

impl Drop for Bank {
    fn drop(&mut self) {
        self.live.fetch_sub(self.balance.map_or(0, |_| 1), SeqCst);
    }
}

/// Runs each statement, even after one fails, and gives what each printed.
async fn run(statements: &[&str]) -> Vec<String> {
    let bank = Reference::export(Bank { balance: None, live: Arc::default() });
    let mut session = Session::open(Client::default(), bank, CallOptions::default()).await.unwrap();
    let mut printed = Vec::new();
    for text in statements {
        printed.extend(match session.run(&parse(text).unwrap().unwrap()).await {
            Ok(evaluated) => evaluated
                .map(|it| Wave { value: &it.value, ty: &it.ty, urls: &it.urls() }.to_string()),
            Err(error) => Some(error.to_string()),
        });
    }
    printed
}

#[tokio::test]
async fn calls_nest_and_chain_and_leave_no_object_behind() {
    let statements = [
        "open(5).balance()",
        "total([account(1), none, some(open(2)), twins(3).second])",
        "account(account(7).balance).balance",
        "shout(twins(1).name)",
        "account(live).balance()",
    ];
    assert_eq!(run(&statements).await, ["5", "7", "7", "\"TWINS\"", "0"]);
}

#[tokio::test]
async fn a_variable_keeps_its_own_objects_until_they_are_dropped_or_given_away() {
    let statements = [
        "let a = twins(1).first",
        "let b = open(2)",
        "let alias = b",
        "total([a, b])",
        "live",
        "drop(a)",
        "close(b)",
        "live",
        "a.balance()",
        "total([alias])",
        "drop(a)",
    ];
    let gone = |name| format!("no-such-object: the object in `{name}` was dropped or given away");
    assert_eq!(run(&statements).await, ["3", "2", "0", &gone("a"), &gone("alias"), &gone("a")]);
}

#[tokio::test]
async fn a_slip_in_a_written_value_is_found_before_a_nested_call_runs() {
    let printed = run(&["let a = account(1)", "total([close(a), 5])", "a.balance()"]).await;
    assert_eq!(
        printed,
        ["type-mismatch: accounts[1]: expected borrow<account>, found the number 5", "1"]
    );
}

#[tokio::test]
async fn a_result_that_cannot_be_used_says_what_it_is() {
    for (statement, error) in [
        ("open(0).balance()", "`open(0)` is `err(\"empty\")`, which has nothing to use"),
        ("close(open(0))", "account: expected account, found `err(\"empty\")`"),
        ("close(live())", "account: expected account, found the number 0"),
        ("shout(account(1))", "text: expected string, found a value of type account"),
        ("twins(1).third", "`twins(1)` has no field `third`"),
        ("let x = close(account(1))", "`close(account(1))` has no result to use"),
        ("account(1).balanse()", "`account` has no method `balanse`"),
        ("drop(1)", "`drop` takes one variable"),
    ] {
        let printed = run(&[statement]).await;
        assert!(printed[0].ends_with(error), "{printed:?}");
    }
}

#[tokio::test]
async fn a_handle_prints_with_its_type_and_url() {
    let printed = run(&["open(1)"]).await;
    assert!(
        printed[0].starts_with("ok(<account farcall:#") && printed[0].ends_with(">)"),
        "{printed:?}"
    );
}
