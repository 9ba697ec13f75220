//! What a device's id and name say about it.

use cpal::SampleFormat;

/// Of the devices whose name holds `wanted`, the one that is meant, or else the ids of all.
/// ALSA lists one card under many ids, and the one that starts with `hw:` converts nothing.
pub(super) fn pick<'a>(
    devices: &'a [(String, String)],
    wanted: &str,
) -> Result<usize, Vec<&'a str>> {
    let mut similar: Vec<usize> = (0..devices.len())
        .filter(|&i| devices[i].1.to_lowercase().contains(&wanted.to_lowercase()))
        .collect();
    let is_direct = |&i: &usize| devices[i].0.starts_with("hw:");
    if similar.iter().any(is_direct) {
        similar.retain(is_direct);
        // A card has an id by its name and one by its number. Two cards of one model have two of each.
        let is_numbered = |&i: &usize| {
            devices[i]
                .0
                .trim_start_matches("hw:CARD=")
                .starts_with(|c: char| c.is_ascii_digit())
        };
        if similar.iter().any(is_numbered) {
            similar.retain(is_numbered);
        }
    }
    match similar[..] {
        [only] => Ok(only),
        _ => Err(similar.iter().map(|&i| devices[i].0.as_str()).collect()),
    }
}

/// Advice for an ALSA device that offers no `format`, or a coarse one. Through `hw:`, packed
/// 24-bit samples cannot be used.
pub(super) fn packed_advice(id: &str, format: Option<SampleFormat>) -> Option<String> {
    (id.starts_with("hw:") && format.is_none_or(|format| format.sample_size() < 3)).then(|| {
        format!("a card with packed 24-bit samples needs `plug{id}`, at a rate of its own")
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn part_of_a_name_finds_the_direct_device_unless_two_cards_fit() {
        let ids = [
            "sysdefault:CARD=USB",
            "hw:CARD=USB,DEV=0",
            "plughw:CARD=USB,DEV=0",
            "plughw:CARD=1,DEV=0",
            "hw:CARD=1,DEV=0",
        ];
        let mut devices: Vec<_> = ids
            .map(|id| (id.to_owned(), "Scarlett 2i2, USB Audio".to_owned()))
            .into();
        assert_eq!(
            (
                pick(&devices, "scarlett"),
                pick(&devices[..4], "2i2"),
                pick(&devices, "motu")
            ),
            (Ok(4), Ok(1), Err(vec![]))
        );
        devices.push(("hw:CARD=2,DEV=0".into(), devices[0].1.clone()));
        assert_eq!(
            pick(&devices, "scarlett"),
            Err(vec!["hw:CARD=1,DEV=0", "hw:CARD=2,DEV=0"])
        );
    }

    #[test]
    fn only_a_direct_device_without_a_fine_format_is_sent_to_the_plug_in() {
        for format in [None, Some(SampleFormat::I16)] {
            assert!(
                packed_advice("hw:CARD=1,DEV=0", format)
                    .unwrap()
                    .contains("`plughw:CARD=1,DEV=0`")
            );
        }
        assert_eq!(
            [
                packed_advice("hw:1", Some(SampleFormat::I24)),
                packed_advice("plughw:1", None)
            ],
            [None, None]
        );
    }
}
