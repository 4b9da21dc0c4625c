//! Writes tonic's client and server. Described in Rust, the service needs no `protoc`.

use tonic_build::manual::{Builder, Method, Service};

fn main() {
    let method = |name: &str, route: &str, input: &str, output: &str| {
        Method::builder()
            .name(name)
            .route_name(route)
            .input_type(format!("crate::on_tonic::{input}"))
            .output_type(format!("crate::on_tonic::{output}"))
            .codec_path("tonic_prost::ProstCodec")
    };
    let service = Service::builder()
        .name("Echo")
        .package("bench")
        .method(method("add", "Add", "Terms", "Sum").build())
        .method(method("orders", "Orders", "Batch", "Batch").build())
        .method(method("repeat", "Repeat", "Repeated", "Batch").server_streaming().build())
        .method(method("bytes", "Bytes", "Data", "Data").build());
    Builder::new().compile(&[service.build()]);
}
