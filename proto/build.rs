//! Compiles the .proto files without `protoc`.

use std::{env, error::Error, fs, path::PathBuf};

const FILES: [&str; 6] = ["admin", "capture", "catalog", "provenance", "record", "replay"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=prober");
    let descriptors = protox::compile(FILES.map(|name| format!("prober/v1/{name}.proto")), ["."])?;
    let out = PathBuf::from(env::var("OUT_DIR")?);
    fs::write(out.join("descriptors.bin"), prost::Message::encode_to_vec(&descriptors))?;
    tonic_prost_build::configure()
        .bytes(".")
        .enum_attribute(".prober.v1.CaptureRequest.part", "#[allow(clippy::large_enum_variant)]")
        .enum_attribute(".prober.v1.WhyResponse.event", "#[allow(clippy::large_enum_variant)]")
        .enum_attribute(".prober.v1.TraceResponse.event", "#[allow(clippy::large_enum_variant)]")
        .compile_fds(descriptors)?;
    Ok(())
}
