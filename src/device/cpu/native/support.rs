//! Which machine code can run here, if any.

use super::executable::pages;
use super::x86::Vectors;
use crate::base::{Result, bad_input};
use std::sync::LazyLock;

const SETTING: &str = "MFGFLOW_FORMULAS";

/// What the processor has, with the widest last.
pub fn present() -> &'static [Vectors] {
    #[cfg(all(target_arch = "x86_64", unix))]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
        let has_512 = is_x86_feature_detected!("avx512f") && is_x86_feature_detected!("avx512dq");
        return if has_512 { &[Vectors::Avx2, Vectors::Avx512] } else { &[Vectors::Avx2] };
    }
    &[]
}

/// The vectors to use, or why formulas are interpreted.
static CHOICE: LazyLock<std::result::Result<Vectors, String>> = LazyLock::new(|| {
    let vectors = match setting().as_str() {
        "interpreted" => return Err(format!("{SETTING} asks for it")),
        "avx2" => present().first(),
        _ => present().last(),
    };
    let vectors = vectors.ok_or("machine code is made only for x86-64 with AVX2 and FMA")?;
    pages(&[0]).map_err(|error| format!("this system forbids executable memory ({error})"))?;
    // The assembler's tables take about a millisecond to build, which reading the script hides. Else its first use builds them.
    let _ = std::thread::Builder::new().spawn(|| iced_x86::Encoder::new(64));
    Ok(*vectors)
});

fn setting() -> String {
    std::env::var_os(SETTING).unwrap_or_default().to_string_lossy().trim().to_lowercase()
}

pub fn chosen() -> Option<Vectors> {
    CHOICE.as_ref().ok().copied()
}

/// A line for the log.
pub fn describe() -> Result<String> {
    if !["", "interpreted", "avx2"].contains(&setting().as_str()) {
        return Err(bad_input!("{SETTING} is `{}`; make it `interpreted` or `avx2`, or unset it", setting()));
    }
    Ok(match &*CHOICE {
        Ok(Vectors::Avx2) => "formulas run as machine code, with AVX2".into(),
        Ok(Vectors::Avx512) => "formulas run as machine code, with AVX-512".into(),
        Err(why) => format!("formulas are interpreted, since {why}"),
    })
}
