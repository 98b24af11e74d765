//! Compiles the protobuf files without protoc.

use std::path::PathBuf;

use prost::Message;

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let root = "../../proto";
    println!("cargo::rerun-if-changed={root}");
    let out = PathBuf::from(std::env::var("OUT_DIR")?);
    let services = [
        (
            "public",
            &[
                "talkburst/v1/sessions.proto",
                "talkburst/v1/directory.proto",
                "talkburst/v1/participating.proto",
                "talkburst/v1/recordings.proto",
                "talkburst/v1/cluster.proto",
            ][..],
        ),
        (
            "internal",
            &[
                "talkburst/internal/v1/relay.proto",
                "talkburst/internal/v1/emcs.proto",
                "talkburst/internal/v1/instance.proto",
                "talkburst/internal/v1/load.proto",
            ],
        ),
    ];
    for (name, files) in services {
        let descriptors = protox::compile(files, [root])?;
        std::fs::write(out.join(format!("{name}.bin")), descriptors.encode_to_vec())?;
        let mut config = tonic_prost_build::Config::new();
        config.enable_type_names().btree_map(["."]);
        tonic_prost_build::configure()
            .codec_path("crate::codec::Codec")
            .compile_fds_with_config(descriptors, config)?;
    }
    Ok(())
}
