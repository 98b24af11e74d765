//! Protobuf with small buffers. Each client keeps a stream open, and tonic's would take 8 KiB for each end of it.

use std::marker::PhantomData;

use prost::Message;
use tonic::codec::{BufferSettings, EncodeBuf};
use tonic_prost::{ProstDecoder, ProstEncoder};

/// What a buffer starts with, and how much is gathered before it is sent.
const SIZES: (usize, usize) = (16, 32 << 10);

pub(crate) struct Codec<T, U>(PhantomData<(T, U)>);

impl<T, U> Default for Codec<T, U> {
    fn default() -> Self {
        Self(PhantomData)
    }
}

impl<T: Message + Send + 'static, U: Message + Default + Send + 'static> tonic::codec::Codec for Codec<T, U> {
    type Encode = T;
    type Decode = U;
    type Encoder = Encoder<T>;
    type Decoder = ProstDecoder<U>;

    fn encoder(&mut self) -> Self::Encoder {
        Encoder(ProstEncoder::new(BufferSettings::new(SIZES.0, SIZES.1)))
    }

    fn decoder(&mut self) -> Self::Decoder {
        ProstDecoder::new(BufferSettings::new(SIZES.0, SIZES.1))
    }
}

/// Makes room for a whole message at once. Field by field, the buffer would double.
pub(crate) struct Encoder<T>(ProstEncoder<T>);

impl<T: Message> tonic::codec::Encoder for Encoder<T> {
    type Item = T;
    type Error = tonic::Status;

    fn encode(&mut self, item: T, buffer: &mut EncodeBuf<'_>) -> Result<(), Self::Error> {
        buffer.reserve(item.encoded_len());
        self.0.encode(item, buffer)
    }

    fn buffer_settings(&self) -> BufferSettings {
        self.0.buffer_settings()
    }
}
