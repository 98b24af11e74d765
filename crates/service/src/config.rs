//! Options from flags, the environment and a file, in that order of precedence.
//!
//! The file is flat TOML whose keys are the command's flags, so there is one definition of each option.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, anyhow, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgMatches, Command, Parser};
use serde::de::DeserializeOwned;

const VERSION: &str = "1";

/// Parses the command line, and the file that its `--config` names. Help and usage errors exit at once.
pub fn parse<T: Parser>() -> anyhow::Result<T> {
    let mut root = T::command();
    root.build();
    let matches = root.clone().get_matches();
    let (mut command, mut given) = (&root, &matches);
    while let Some((name, inner)) = given.subcommand() {
        (command, given) = (command.find_subcommand(name).expect("clap matched this subcommand"), inner);
    }
    let Ok(Some(path)) = given.try_get_one::<PathBuf>("config") else {
        return Ok(T::from_arg_matches(&matches)?);
    };
    let from_file = flags(&read_toml::<toml::Table>(path)?, command, given)
        .with_context(|| path.display().to_string())?;
    T::try_parse_from(std::env::args_os().chain(from_file)).map_err(|error| {
        let text = error.to_string();
        anyhow!(
            "{}: {}",
            path.display(),
            text.lines().next().unwrap_or_default().trim_start_matches("error: ")
        )
    })
}

/// Reads a TOML file, less its optional `version` key. An error takes one line.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    let text = crate::text::read(path)?;
    let explain = |error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        anyhow!("{}, line {}: {}", path.display(), before.matches('\n').count() + 1, error.message().trim())
    };
    let mut table = toml::de::DeTable::parse(&text).map_err(explain)?;
    let version = table.get_mut().remove("version").and_then(|version| text.get(version.span()));
    if let Some(version) = version.filter(|&version| version != VERSION) {
        bail!("{}: it has version {version}, and this release reads {VERSION}", path.display());
    }
    T::deserialize(toml::de::Deserializer::from(table)).map_err(explain)
}

/// The flags that the file stands for, less those that were given in a stronger way.
fn flags(table: &toml::Table, command: &Command, given: &ArgMatches) -> anyhow::Result<Vec<OsString>> {
    let options: Vec<(&str, &Arg)> = (command.get_arguments())
        .filter_map(|arg| Some((arg.get_long()?, arg)))
        .filter(|(long, _)| !["config", "help", "version"].contains(long))
        .collect();
    let mut flags = Vec::new();
    for (key, value) in table {
        let Some((long, arg)) = options.iter().find(|(long, _)| *long == key.replace('_', "-")) else {
            let names = || options.iter().map(|option| option.0);
            match names().find(|name| strsim::damerau_levenshtein(name, key) <= 2) {
                Some(name) => bail!("unknown key {key:?}; did you mean {name:?}?"),
                None => bail!("unknown key {key:?}; the keys are {}", names().collect::<Vec<_>>().join(", ")),
            }
        };
        if given.value_source(arg.get_id().as_str()).is_some_and(|source| source != ValueSource::DefaultValue)
        {
            continue;
        }
        match (value, arg.get_action().takes_values()) {
            (toml::Value::Boolean(on), false) => flags.extend(on.then(|| format!("--{long}").into())),
            (_, false) => bail!("{key} must be true or false"),
            (toml::Value::String(text), true) => flags.push(format!("--{long}={text}").into()),
            (toml::Value::Integer(number), true) => flags.push(format!("--{long}={number}").into()),
            (_, true) => bail!("{key} must be a string or a whole number"),
        }
    }
    Ok(flags)
}

/// Reads a size such as `500M`. The unit is required, so that nobody takes octets for gigabytes.
pub fn size(text: &str) -> Result<u64, &'static str> {
    let text = text.trim().to_ascii_uppercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit = unit.trim().trim_end_matches('B').trim_end_matches('I');
    let power = ["K", "M", "G", "T"].iter().position(|&known| known == unit);
    let size = number
        .parse::<u64>()
        .ok()
        .zip(power)
        .and_then(|(number, power)| number.checked_mul(1024 << (10 * power)));
    size.filter(|&size| size > 0).ok_or("write a size such as 500M or 10G")
}

/// Reads a time such as `30s` or `500ms`, of up to a day.
pub fn time(text: &str) -> Result<Duration, &'static str> {
    let time = talkburst_machines::parse_duration(text).ok();
    time.filter(|time| !time.is_zero() && time.as_secs() <= 86_400).ok_or("write a time such as 30s or 500ms")
}

/// Options as their flags' defaults have them, whatever the environment says.
pub fn defaults<T: clap::Args + clap::FromArgMatches>() -> T {
    let command = T::augment_args(Command::new("defaults")).mut_args(|arg| arg.env(None));
    T::from_arg_matches(&command.get_matches_from([""])).expect("each of these options has a default")
}
