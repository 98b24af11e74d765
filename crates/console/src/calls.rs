//! The public API in protobuf's JSON mapping, by its descriptors. So the page needs no code here for each method.

use std::sync::LazyLock;

use bytes::{Buf, BufMut, Bytes};
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};
use serde_json::{Value, json};
use talkburst_client::{Client, v1};
use tonic::Status;
use tonic::codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder};

use crate::protocol::Page;

static POOL: LazyLock<DescriptorPool> =
    LazyLock::new(|| DescriptorPool::decode(v1::DESCRIPTORS).expect("the build wrote valid descriptors"));

/// Messages that are encoded already.
struct Octets;

impl Codec for Octets {
    type Encode = Vec<u8>;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Octets {
    type Item = Vec<u8>;
    type Error = Status;

    fn encode(&mut self, item: Vec<u8>, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put_slice(&item);
        Ok(())
    }
}

impl Decoder for Octets {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}

pub(crate) async fn call(client: Client, page: Page, id: u32, method: String, body: Value) {
    let error = pass_on(&client, &page, id, &method, body).await.err().map(|status| client.explain(status));
    let code = error.as_ref().and_then(|error| error.code()).map(|code| format!("{code:?}"));
    page.tell_in_turn(
        json!({ "type": "done", "id": id, "error": error.map(|error| error.to_string()), "code": code }),
    )
    .await;
}

/// On the wire, a single reply is a stream of one.
async fn pass_on(client: &Client, page: &Page, id: u32, name: &str, body: Value) -> Result<(), Status> {
    let method = name.split_once('/').and_then(|(service, method)| {
        POOL.get_service_by_name(&format!("talkburst.v1.{service}"))?
            .methods()
            .find(|known| known.name() == method)
    });
    let (method, path) = method
        .zip(format!("/talkburst.v1.{name}").parse().ok())
        .ok_or_else(|| Status::unimplemented("the API has no such method"))?;
    let request = DynamicMessage::deserialize(method.input(), body)
        .map_err(|error| Status::invalid_argument(error.to_string()))?;
    let mut grpc = tonic::client::Grpc::new(client.transport()).max_decoding_message_size(32 << 20);
    grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
    let mut replies =
        grpc.server_streaming(tonic::Request::new(request.encode_to_vec()), path, Octets).await?.into_inner();
    while let Some(reply) = replies.message().await? {
        let reply = DynamicMessage::decode(method.output(), reply)
            .map_err(|error| Status::internal(error.to_string()))?;
        let item = reply.serialize_with_options(
            serde_json::value::Serializer,
            &SerializeOptions::new().skip_default_fields(false),
        );
        page.tell_in_turn(json!({ "type": "item", "id": id, "item": item.map_err(|error| Status::internal(error.to_string()))? })).await;
    }
    Ok(())
}
