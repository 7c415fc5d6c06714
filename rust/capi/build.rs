//! Generates the header. `make header` copies it to `include`, and a test checks that the copy is current.

use std::env;
use std::error::Error;
use std::path::Path;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=src");
    println!("cargo::rerun-if-changed=cbindgen.toml");
    println!("cargo::rerun-if-env-changed=ZEROVAR_WRITE_HEADER");
    let config = cbindgen::Config::from_file("cbindgen.toml")?;
    let header = cbindgen::Builder::new().with_config(config).with_src("src/lib.rs").generate()?;
    header.write_to_file(Path::new(&env::var("OUT_DIR")?).join("zerovar.h"));
    if env::var_os("ZEROVAR_WRITE_HEADER").is_some() {
        header.write_to_file("include/zerovar.h");
    }
    Ok(())
}
