//! Ordinary tests that each stand for one kind of trouble.

use crate::judge::judge;
use crate::support::rig;

#[test]
fn each_named_rig_has_every_point_ok_and_right() {
    let names = "three-modes table-steps upper-mode held-response dwell no-sensor close-modes close-stepped warming";
    let mut failures = Vec::new();
    for name in names.split(' ') {
        let verdict = judge(&rig(name));
        if !(verdict.is_ok_and_right() && verdict.peak < 3.0) {
            failures.push(format!("{name}: {}", verdict.describe()));
        }
    }
    assert!(failures.is_empty(), "{}", failures.concat());
}
