//! Files into packets, and packets into files.

mod clip;
pub(crate) mod names;
mod ogg;
mod recorder;
mod reorder;
mod sink;
mod wav;

pub use clip::Clip;
pub use recorder::{Recorder, Recording};

use talkburst_wire::amr::Band;

use crate::Codec;

fn codecs(names: &[&str]) -> Vec<Codec> {
    names.iter().map(|name| name.parse().expect("the project's own codec names parse")).collect()
}

/// The band, and whether the payload is octet-aligned, for the AMR framings that can be read and written.
fn amr_layout(codec: &Codec) -> Option<(Band, bool)> {
    let framing = codec.amr_framing().filter(|f| !f.crc && !f.robust_sorting && f.interleaving.is_none())?;
    Some((if codec.name() == "AMR" { Band::Narrow } else { Band::Wide }, framing.octet_aligned))
}
