use crate::{Exit, console};
use anyhow::Result;
use puresine::blocks::device::Listing;

pub fn devices() -> Result<Exit> {
    console::result(
        "kind = \"virtual\"\n    a simulated rig: any channels, at any rate up to 1 MHz",
    );
    let lists: [Vec<Listing>; _] = [
        #[cfg(feature = "audio")]
        puresine::blocks::device::audio::list(),
        #[cfg(feature = "soapy")]
        puresine::blocks::device::soapy::list(),
        puresine::blocks::device::daqmx::list(),
    ];
    for listing in lists.iter().flatten() {
        console::result(format_args!("{}\n    {}", listing.keys, listing.offers));
    }
    let features = [
        ("audio", cfg!(feature = "audio"), "sound cards"),
        ("jack", cfg!(feature = "jack"), "JACK"),
        ("soapy", cfg!(feature = "soapy"), "SDRs"),
    ];
    for (feature, _, what) in features.into_iter().filter(|feature| !feature.1) {
        console::message(format_args!(
            "This build lacks {what}: build or install with `--features {feature}`."
        ));
    }
    Ok(Exit::Done)
}
