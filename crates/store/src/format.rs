//! The envelope of every stored value: `{"version": 1, "data": ...}`.

use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::Error;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Envelope<T> {
    version: u32,
    data: T,
}

pub(crate) fn write(data: &impl Serialize) -> String {
    serde_json::to_string(&Envelope { version: VERSION, data }).expect("records have only plain keys")
}

/// `owner` names the value in an error.
pub(crate) fn read<T: DeserializeOwned>(owner: &str, text: &str) -> Result<T, Error> {
    let damaged = |error| {
        Error::Format(format!(
            "what is stored of {owner:?} cannot be read; mend or delete it in Redis: {error}"
        ))
    };
    let Envelope::<IgnoredAny> { version, .. } = serde_json::from_str(text).map_err(damaged)?;
    if version != VERSION {
        return Err(Error::Format(format!(
            "{owner:?} is stored in format {version}, and this release reads format {VERSION}"
        )));
    }
    Ok(serde_json::from_str::<Envelope<T>>(text).map_err(damaged)?.data)
}
