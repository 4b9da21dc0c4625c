//! What the packages for Python and Node share: connections, objects whose functions are known only at
//! run time, and objects that the program serves. Each package converts values itself.

mod catalog;
mod connection;
mod errors;
mod parcels;
mod remote;
mod served;

pub use self::{
    catalog::{Catalog, Message},
    connection::{Binding, Connection, Options, toml_of},
    errors::{error_from_json, error_json},
    remote::{CallOptions, Reader, Remote, functions},
    served::{Dispatch, Origin, Request, pull_stream},
};
