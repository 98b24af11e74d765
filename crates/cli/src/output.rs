//! Results on standard output, as text or JSON.

use std::io::Write;
use std::sync::LazyLock;

use anyhow::Context;
use prost_reflect::{DescriptorPool, DynamicMessage, SerializeOptions};

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints a message in protobuf's JSON mapping, or else `text`.
    pub(crate) fn message<M: prost::Name>(
        self,
        message: &M,
        text: impl FnOnce() -> String,
    ) -> anyhow::Result<()> {
        if self.json { line(&to_json(message)?.to_string()) } else { line(&text()) }
    }

    /// Prints a message as JSON, or else its SDP and nothing more.
    pub(crate) fn sdp<M: prost::Name>(self, message: &M, sdp: &str) -> anyhow::Result<()> {
        if self.json {
            self.message(message, String::new)
        } else {
            Ok(std::io::stdout().write_all(sdp.as_bytes())?)
        }
    }

    pub(crate) fn value(self, value: &serde_json::Value, text: &str) -> anyhow::Result<()> {
        if self.json { line(&value.to_string()) } else { line(text) }
    }
}

/// Unlike `println!`, it does not panic when the reader has gone.
pub(crate) fn line(text: &str) -> anyhow::Result<()> {
    Ok(writeln!(std::io::stdout(), "{text}")?)
}

fn to_json<M: prost::Name>(message: &M) -> anyhow::Result<serde_json::Value> {
    static POOL: LazyLock<DescriptorPool> = LazyLock::new(|| {
        DescriptorPool::decode(talkburst_api::v1::DESCRIPTORS).expect("the build wrote valid descriptors")
    });
    let descriptor =
        POOL.get_message_by_name(&M::full_name()).context("the message is not of the public API")?;
    let message = DynamicMessage::decode(descriptor, message.encode_to_vec().as_slice())?;
    let options = SerializeOptions::new().use_proto_field_name(true).skip_default_fields(false);
    Ok(message.serialize_with_options(serde_json::value::Serializer, &options)?)
}

/// Columns without rules, so that `grep` and `awk` work on them.
pub(crate) fn table<const N: usize>(
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = comfy_table::Table::new();
    table.load_style(comfy_table::presets::NOTHING).set_header(header).add_rows(rows);
    for column in table.column_iter_mut() {
        column.set_padding((0, 2));
    }
    table.trim_fmt()
}

/// Text from the network, with nothing left that a terminal would act on.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}
