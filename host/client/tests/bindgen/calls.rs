use std::{
    collections::HashSet,
    sync::{Arc, Mutex},
};

use farcall_client::{ErrorKind, Reference, Result, Stub};

use crate::{wasi_clocks_wall_clock::Datetime, *};

#[tokio::test]
async fn a_returned_resource_is_a_stub() -> Result<()> {
    let bank = Bank::export(Teller);
    let (account, empty) = (bank.new_account(70).await?, bank.account_empty().await?);
    assert_eq!(account.withdraw(&euros(20)).await?, Ok(50));
    assert_eq!(empty.withdraw(&euros(5)).await?, Err(Refusal::Short(euros(5))));
    assert_eq!(bank.total(&account, &[account.clone(), empty], Some(&account)).await?, 150);
    Ok(())
}

#[tokio::test]
async fn arguments_are_borrowed() -> Result<()> {
    let text =
        Bank::export(Teller).describe(&["a".into()], Some("b"), ("c", Currency::Usd)).await?;
    assert_eq!(text, r#"["a"] Some("b") ("c", Usd)"#);
    Ok(())
}

#[tokio::test]
async fn a_stub_that_comes_back_is_the_same_object() -> Result<()> {
    let bank = Bank::export(Teller);
    let (account, at) = (bank.new_account(1).await?, Datetime { seconds: 1, nanoseconds: 2 });
    assert_eq!(bank.stamp(&account, &at).await?, Statement { account: account.clone(), at });

    let any: Reference = bank.identity(account.reference()).await?;
    let stubs = [any.cast().await?, account, bank.account_empty().await?];
    assert_eq!(HashSet::from(stubs).len(), 2);
    assert_eq!(any.cast::<Bank>().await.unwrap_err().kind(), ErrorKind::TypeMismatch);
    Ok(())
}

#[tokio::test]
async fn a_callback_has_no_remote_error_and_may_be_shared() -> Result<()> {
    let ear = Arc::new(Ear::default());
    assert_eq!(Bank::export(Teller).tell(&Listener::export(ear.clone())).await?, 1);
    assert_eq!(*ear.0.lock().unwrap(), ["hello"]);
    Ok(())
}

#[tokio::test]
async fn root_functions_are_on_the_worlds_stub() -> Result<()> {
    assert_eq!(Branch::export(Teller).flip(&Point { x: 3 }).await?, Point { x: -3 });
    let ear = Arc::new(Ear::default());
    BranchImports::export(ear.clone()).log("up").await?;
    assert_eq!(*ear.0.lock().unwrap(), ["up"]);
    Ok(())
}

#[tokio::test]
async fn an_object_describes_itself() -> Result<()> {
    let bank = Bank::export(Teller);
    let contract = bank.reference().contract().await?;
    assert_eq!(contract.kind().interfaces, ["acme:bank/bank@0.2.1"]);
    assert!(contract.wit().contains("/// Opens accounts."));
    let contract = bank.account_empty().await?.reference().contract().await?;
    assert_eq!(contract.kind().resource.as_deref(), Some("acme:bank/bank@0.2#account"));
    Ok(())
}

#[tokio::test]
async fn an_older_client_works_until_a_type_changes() -> Result<()> {
    mod old {
        farcall_client::bindgen!({
            inline: "package acme:bank@0.2.0;
                interface bank {
                    resource account { empty: static func() -> account; balance: func() -> s32; }
                }",
        });
    }
    let bank: old::Bank = Bank::export(Teller).reference().cast().await?;
    let error = bank.account_empty().await?.balance().await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::TypeMismatch);
    assert!(error.message().contains("s32") && error.message().contains("s64"), "{error}");
    Ok(())
}

#[test]
fn blocking_stubs_give_and_take_blocking_stubs() -> Result<()> {
    let bank: BankBlocking = Bank::export(Teller).blocking();
    let account: AccountBlocking = bank.new_account(4)?;
    let opened: AccountBlocking = bank.open("savings")?.unwrap().unwrap();
    assert_eq!(opened.balance()?, 7);
    assert_eq!(bank.total(&account, &[opened.to_async()], Some(&account))?, 15);
    assert_eq!(bank.open("")?, Err(Refusal::Closed));
    Ok(())
}

#[test]
fn an_err_type_is_an_error() {
    let errors: [Box<dyn std::error::Error>; 3] =
        [Refusal::Closed.into(), Refusal::Other("why".into()).into(), Currency::Eur.into()];
    assert_eq!(errors.map(|error| error.to_string()), ["closed", "other: why", "eur"]);
}

#[test]
fn text_that_is_no_url_is_no_stub() {
    assert!("farcall://[".parse::<Account>().is_err());
}

fn euros(amount: Cents) -> Money {
    Money { amount, currency: Currency::Eur }
}

pub(crate) struct Teller;

impl BankServer for Teller {
    async fn watch(&self) -> Result<farcall_client::Stream<u8>> {
        Ok(vec![1, 2, 3].into())
    }

    async fn new_account(&self, opening: Cents) -> Result<Account> {
        Ok(Account::export(Balance(Mutex::new(opening))))
    }

    async fn account_empty(&self) -> Result<Account> {
        self.new_account(0).await
    }

    async fn open(&self, name: String) -> Result<Result<Option<Account>, Refusal>> {
        if name.is_empty() {
            return Ok(Err(Refusal::Closed));
        }
        Ok(Ok(Some(self.new_account(name.len() as Cents).await?)))
    }

    async fn total(
        &self,
        first: Account,
        more: Vec<Account>,
        last: Option<Account>,
    ) -> Result<Cents> {
        let mut total = first.balance().await?;
        for account in more.into_iter().chain(last) {
            total += account.balance().await?;
        }
        Ok(total)
    }

    async fn echo(&self, all: Everything) -> Result<Everything> {
        Ok(all)
    }

    async fn describe(
        &self,
        names: Names,
        note: Option<String>,
        pair: (String, Currency),
    ) -> Result<String> {
        Ok(format!("{names:?} {note:?} {pair:?}"))
    }

    async fn stamp(&self, account: Account, at: Datetime) -> Result<Statement> {
        Ok(Statement { account, at })
    }

    async fn tell(&self, who: Listener) -> Result<u32> {
        who.heard("hello").await?;
        who.count().await
    }

    async fn identity(&self, any: Reference) -> Result<Reference> {
        Ok(any)
    }
}

impl BranchServer for Teller {
    async fn flip(&self, p: Point) -> Result<Point> {
        Ok(Point { x: -p.x })
    }
}

struct Balance(Mutex<Cents>);

impl AccountServer for Balance {
    async fn balance(&self) -> Result<Cents> {
        Ok(*self.0.lock().unwrap())
    }

    async fn withdraw(&self, amount: bank::Cash) -> Result<Result<Cents, Refusal>> {
        let mut balance = self.0.lock().unwrap();
        if amount.amount > *balance {
            return Ok(Err(Refusal::Short(amount)));
        }
        *balance -= amount.amount;
        Ok(Ok(*balance))
    }
}

#[derive(Default)]
struct Ear(Mutex<Vec<String>>);

impl ListenerServer for Ear {
    async fn heard(&self, text: String) -> Result<()> {
        self.0.lock().unwrap().push(text);
        Ok(())
    }

    async fn count(&self) -> Result<u32> {
        Ok(self.0.lock().unwrap().len() as u32)
    }
}

impl BranchImportsServer for Ear {
    async fn log(&self, text: String) -> Result<()> {
        self.heard(text).await
    }
}
