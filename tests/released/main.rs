//! Each release's example programs, which must keep compiling as they are.
#![allow(dead_code, reason = "their main functions are compiled, and not run")]
#![allow(
    deprecated,
    reason = "a released name may be deprecated, but must stay"
)]

mod first;
mod second;

#[test]
fn their_specs_still_parse() {
    for release in ["first", "second"] {
        let folder = format!(
            "{}/tests/released/{release}/specs",
            env!("CARGO_MANIFEST_DIR")
        );
        let files = std::fs::read_dir(folder).unwrap();
        let specs: Vec<_> = files
            .map(|file| puresine::Spec::load(file.unwrap().path()))
            .collect();
        assert!(
            !specs.is_empty() && specs.iter().all(Result::is_ok),
            "{specs:?}"
        );
    }
}
