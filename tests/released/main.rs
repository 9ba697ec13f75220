//! The first release's example programs, which must keep compiling as they are.
#![allow(dead_code, reason = "their main functions are compiled, and not run")]

mod base_excitation;
mod builder;
mod custom_block;
mod custom_procedure;
mod hand_wired;
mod isolated_branch;
mod stability;
mod tuning;

#[test]
fn their_specs_still_parse() {
    let files =
        std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/released/specs")).unwrap();
    let specs: Vec<_> = files
        .map(|file| puresine::Spec::load(file.unwrap().path()))
        .collect();
    assert!(
        !specs.is_empty() && specs.iter().all(Result::is_ok),
        "{specs:?}"
    );
}
