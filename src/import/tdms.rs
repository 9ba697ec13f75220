//! LabVIEW's TDMS files, with channels of floats or of integers that need no scaling.

use super::store::{MOST_SAMPLES, Store};
use super::{ReadOptions, Recording, Timing, choose, unless_panic};
use anyhow::{Result, anyhow, ensure};
use std::fs::File;
use std::io::BufReader;
use tedium::{ChannelPath, PropertyPath, PropertyValue, TdmsError, TdmsFile, TdmsStorageType};

/// The reader goes through the whole index for each run of samples, so the runs are long.
const RUN: usize = 1 << 20;
const ADVICE: &str = "write it as CSV with Python's npTDMS: TdmsFile.read(name).as_dataframe(time_index=True).to_csv('out.csv', index_label='time')";

type Tdms = TdmsFile<BufReader<File>>;

fn unreadable(error: TdmsError) -> anyhow::Error {
    anyhow!("is a TDMS file that cannot be read here ({error}); {ADVICE}")
}

/// `None` if the channel is of another type.
fn samples<T: TdmsStorageType + Default + Copy + Into<f64>>(
    file: &mut Tdms,
    path: &ChannelPath,
    count: usize,
) -> Result<Option<Store>> {
    let mut store = Store::default();
    for start in (0..count).step_by(RUN) {
        let mut run = vec![T::default(); RUN.min(count - start)];
        match file.read_channel_from(path, start as u64, &mut run) {
            Err(TdmsError::DataTypeMismatch(..)) => return Ok(None),
            outcome => outcome.map_err(unreadable)?,
        }
        run.into_iter()
            .try_for_each(|value| store.push(value.into()))?;
    }
    Ok(Some(store))
}

pub fn read(file: File, request: &ReadOptions) -> Result<Recording> {
    unless_panic(|| {
        let mut file = Tdms::new(BufReader::new(file)).map_err(unreadable)?;
        let groups: Vec<PropertyPath> = file.list_groups().map(PropertyPath::group).collect();
        let mut paths: Vec<ChannelPath> = groups
            .iter()
            .flat_map(|group| file.list_channels_in_group(group))
            .collect();
        paths.retain(|path| file.channel_length(path) > Some(0));
        ensure!(!paths.is_empty(), "is a TDMS file without samples");
        let is_unique = |name: &str| {
            paths
                .iter()
                .filter(|path| path.channel_name() == name)
                .count()
                == 1
        };
        let name = |path: &ChannelPath| match path.channel_name() {
            name if is_unique(name) => name.into(),
            name => format!("{}.{name}", path.group_name()),
        };
        let names: Vec<String> = paths.iter().map(name).collect();
        let index = choose(
            &names,
            &Vec::from_iter(0..names.len()),
            request.channel.as_deref(),
        )?;
        let (path, name) = (&paths[index], &names[index]);
        let property = |key: &str| file.read_property(path.as_ref(), key).ok().flatten();
        let is_scaled = matches!(property("NI_Scaling_Status"), Some(PropertyValue::String(status)) if status == "scaled");
        ensure!(
            is_scaled
                || property("NI_Number_Of_Scales")
                    .or(property("NI_Scaling_Status"))
                    .is_none(),
            "`{name}` holds raw values that need scaling; {ADVICE}"
        );
        let header_rate_hz =
            if let Some(PropertyValue::DoubleFloat(step_s)) = property("wf_increment") {
                Some(step_s.recip())
            } else {
                None
            };
        let count = file.channel_length(path).unwrap_or_default() as usize;
        ensure!(
            count <= MOST_SAMPLES,
            "`{name}` has more than {MOST_SAMPLES} samples"
        );
        let readers = [
            samples::<f64>,
            samples::<f32>,
            samples::<i32>,
            samples::<i16>,
        ];
        let store = readers
            .iter()
            .find_map(|reader| reader(&mut file, path, count).transpose());
        let store = store.ok_or_else(|| {
            anyhow!("`{name}` holds neither floats nor integers of 16 or 32 bits; {ADVICE}")
        })??;
        Timing {
            times_s: None,
            header_rate_hz,
        }
        .into_record(name.clone(), store, request.rate_hz)
    })
}
