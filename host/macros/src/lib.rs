//! The `bindgen!` macro of farcall-client: it reads its options, and farcall-bindgen does the rest.

use std::{env, path::PathBuf};

use farcall_bindgen::rust::generate_with_features;
use proc_macro2::{Span, TokenStream};
use syn::{
    Ident, LitStr, Token, braced, bracketed,
    parse::{Parse, ParseStream},
    punctuated::Punctuated,
    token,
};

/// Turns WIT into plain Rust types, stubs and server traits.
///
/// | form | reads |
/// |---|---|
/// | `bindgen!("wit/bank.wit")` | a file, a folder with its `deps`, or a binary package, relative to `Cargo.toml` |
/// | `bindgen!({ path: ["deps.wit", "wit"], world: "bank" })` | each in turn; the last holds the world |
/// | `bindgen!({ inline: "package a:b; …" })` | the text, after any `path` |
/// | `bindgen!({ path: "wit", features: ["forecasts"] })` | also the `@unstable` items of those features |
///
/// `world` may be left out if there is only one. If there is none, every interface is an export.
///
/// Each interface that the world exports or imports becomes a module, but for WASI's and a guest's
/// `context` and `lifecycle`. Each item whose name is unambiguous is also usable without its module.
///
/// | WIT | Rust |
/// |---|---|
/// | `record`, `variant`, `enum`, `flags`, `type` | a struct, an enum, a `bitflags` struct, an alias. An `err` type is an `Error` |
/// | `interface bank` | the stubs `Bank` and `BankBlocking`, and the trait `BankServer`. `BankInterface` if a type is named `bank` |
/// | `resource account` | the stubs `Account` and `AccountBlocking`, and the trait `AccountServer` |
/// | its constructor, and its static `zero` | `Bank::new_account` and `Bank::account_zero` |
/// | functions at the root of `world calc` | the stub `Calc`, and `CalcImports` for those that it imports |
/// | an import's `result<T, remote-error>` | `T`, as every call can fail |
/// | a keyword, or a name that is taken | the name and `_`, such as `type_` |
/// | a function that is `async`, or uses a `stream`, `future` or `map` | nothing |
///
/// `stub.blocking()` and `blocking.to_async()` turn one kind of stub into the other, and
/// `Bank::export(value)` makes an object of any `BankServer`.
#[proc_macro]
pub fn bindgen(input: proc_macro::TokenStream) -> proc_macro::TokenStream {
    let code = syn::parse::<Options>(input).and_then(|options| options.expand());
    code.unwrap_or_else(syn::Error::into_compile_error).into()
}

#[derive(Default)]
struct Options {
    paths: Option<Vec<LitStr>>,
    inline: Option<LitStr>,
    world: Option<LitStr>,
    features: Option<Vec<LitStr>>,
}

impl Options {
    fn expand(&self) -> syn::Result<TokenStream> {
        let given = self.paths.as_deref().unwrap_or_default();
        let Some(last) = self.inline.as_ref().or(given.last()) else {
            return Err(syn::Error::new(Span::call_site(), "give a `path`, or `inline` WIT"));
        };
        let root = PathBuf::from(env::var_os("CARGO_MANIFEST_DIR").unwrap_or_default());
        let paths: Vec<_> = given.iter().map(|path| root.join(path.value())).collect();
        let paths: Vec<_> = paths.iter().map(PathBuf::as_path).collect();
        let [inline, world] =
            [&self.inline, &self.world].map(|text| text.as_ref().map(LitStr::value));
        let features: Vec<_> = self.features.iter().flatten().map(LitStr::value).collect();
        let features: Vec<_> = features.iter().map(String::as_str).collect();
        generate_with_features(&paths, inline.as_deref(), world.as_deref(), &features).map_err(
            |error| {
                let mut lines = vec![error.message().to_owned()];
                lines.extend_from_slice(error.notes());
                lines.extend(error.help().map(|help| format!("help: {help}")));
                syn::Error::new(last.span(), lines.join("\n"))
            },
        )
    }
}

impl Parse for Options {
    fn parse(input: ParseStream<'_>) -> syn::Result<Self> {
        if !input.peek(token::Brace) {
            let path = input.parse()?;
            input.parse::<Option<Token![,]>>()?;
            return Ok(Self { paths: Some(vec![path]), ..Self::default() });
        }
        let fields;
        braced!(fields in input);
        let mut options = Self::default();
        while !fields.is_empty() {
            let key: Ident = fields.parse()?;
            fields.parse::<Token![:]>()?;
            let repeated = match key.to_string().as_str() {
                "path" => options.paths.replace(parse_list(&fields)?).is_some(),
                "inline" => options.inline.replace(fields.parse()?).is_some(),
                "world" => options.world.replace(fields.parse()?).is_some(),
                "features" => options.features.replace(parse_list(&fields)?).is_some(),
                _ => {
                    return Err(syn::Error::new(
                        key.span(),
                        "expected `path`, `inline`, `world` or `features`",
                    ));
                }
            };
            if repeated {
                return Err(syn::Error::new(key.span(), format!("`{key}` is given twice")));
            }
            if !fields.is_empty() {
                fields.parse::<Token![,]>()?;
            }
        }
        Ok(options)
    }
}

fn parse_list(input: ParseStream<'_>) -> syn::Result<Vec<LitStr>> {
    if !input.peek(token::Bracket) {
        return Ok(vec![input.parse()?]);
    }
    let content;
    bracketed!(content in input);
    Ok(Punctuated::<LitStr, Token![,]>::parse_terminated(&content)?.into_iter().collect())
}
