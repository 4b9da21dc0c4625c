//! All that a guest uses. Only `host` differs between WebAssembly and a native test.

pub mod alarms;
pub mod context;
mod error;
pub mod fs;
pub mod http;
pub mod java;
mod logger;
#[cfg(not(target_family = "wasm"))]
mod native;
mod settings;
pub mod state;
#[cfg(feature = "async")]
pub mod task;
#[cfg(not(target_family = "wasm"))]
pub mod testing;
#[cfg(target_family = "wasm")]
mod wasi;

#[cfg(not(target_family = "wasm"))]
use native as host;
#[cfg(target_family = "wasm")]
use wasi as host;

pub use error::{Error, Result};
#[cfg(feature = "async")]
pub use futures;
pub use log;
pub use settings::{parse_setting, setting, settings};
#[cfg(feature = "async")]
pub use wit_bindgen::{FutureReader, FutureWriter, StreamReader, StreamResult, StreamWriter};

/// Generates bindings for the crate's WIT world, and exports a type as its implementation.
///
/// The type implements `Guest` for the world's own functions, and
/// `exports::NAMESPACE::PACKAGE::INTERFACE::Guest` for each exported interface. Before the first
/// call, [`log`] and panics are connected to the host's log.
///
/// The WIT is read from `wit`, and the packages that it uses from `wit/deps`. Whatever follows the
/// type goes to `wit_bindgen::generate!`:
///
/// ```
/// use exports::acme::shop::carts::{Guest, GuestCart, Item};
///
/// farcall_guest::service!(Shop, additional_derives: [PartialEq], inline: "
///     package acme:shop;
///     interface carts {
///         record item { name: string }
///         resource cart { constructor(); first: func() -> option<item>; }
///     }
///     world shop { import wasi:logging/logging@0.1.0-draft; export carts; }
/// ");
///
/// struct Shop;
/// struct Cart(Vec<Item>);
///
/// impl Guest for Shop {
///     type Cart = Cart;
/// }
///
/// impl GuestCart for Cart {
///     fn new() -> Self {
///         Cart(Vec::new())
///     }
///
///     fn first(&self) -> Option<Item> {
///         self.0.first().cloned()
///     }
/// }
///
/// fn main() {
///     assert_eq!(Cart::new().first(), None);
/// }
/// ```
#[macro_export]
macro_rules! service {
    ($service:ident $(, $($option:tt)*)?) => {
        $crate::__private::generate!({
            runtime_path: "::farcall_guest::__private::rt",
            generate_all,
            $($($option)*)?
        });

        #[cfg(target_family = "wasm")]
        export!($service);

        // wit-bindgen's exports run the module's constructors once, before anything else.
        #[cfg(target_family = "wasm")]
        const _: () = {
            #[used]
            #[unsafe(link_section = ".init_array")]
            static START: extern "C" fn() = $crate::__private::start;
        };

        // Nothing is exported natively, and the service must not look like dead code.
        #[cfg(not(target_family = "wasm"))]
        const _: ::core::option::Option<$service> = ::core::option::Option::None;
    };
}

#[doc(hidden)]
pub mod __private {
    pub use wit_bindgen::{generate, rt};

    #[cfg(target_family = "wasm")]
    pub extern "C" fn start() {
        super::host::link_import_types();
        super::logger::install();
        std::panic::set_hook(Box::new(super::logger::log_panic));
    }
}
