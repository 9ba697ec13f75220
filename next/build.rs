fn main() {
    println!("cargo::rustc-cfg=futuresdr_next");
    println!("cargo::rerun-if-changed=../build.rs");
}
