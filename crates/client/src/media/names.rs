//! The names of saved files. What others have written goes in only as letters and digits, so it is never a path.

use std::io;
use std::path::Path;

use crate::Talker;

/// The most characters of a talker's name, and the most octets of a sender's name for its file.
const MAX_LENGTHS: (usize, usize) = (40, 80);

/// The highest number that starts a name in this folder.
pub(crate) fn last_number(folder: &Path) -> io::Result<u32> {
    let number =
        |entry: std::fs::DirEntry| entry.file_name().to_str()?.split_once('-')?.0.parse::<u32>().ok();
    Ok(folder.read_dir()?.flatten().filter_map(number).max().unwrap_or(0))
}

fn words(text: &str, kept: &[char]) -> String {
    let words =
        text.split(|c: char| !c.is_alphanumeric() && !kept.contains(&c)).filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_")
}

pub(crate) fn talker(talker: Option<&Talker>) -> String {
    let names = talker.into_iter().flat_map(|talker| {
        let user = talker.address.split_once(':').map_or(talker.address.as_str(), |(_, rest)| rest);
        // Stored media is known by its URL.
        let user = if user.starts_with("//") {
            user.trim_end_matches('/').rsplit('/').next()
        } else {
            user.split('@').next()
        };
        [talker.nick_name.as_deref().unwrap_or_default(), user.unwrap_or_default()]
    });
    let mut names = names.map(|name| words(name, &['-']).chars().take(MAX_LENGTHS.0).collect::<String>());
    names.find(|name| !name.is_empty()).unwrap_or_else(|| "unknown".to_owned())
}

/// What is safe of a sender's name for its file, if anything is. A long one keeps its end, and so its extension.
pub(crate) fn file(name: &str) -> Option<String> {
    let name = words(name.rsplit(['/', '\\']).next()?, &['-', '.']);
    let name = name[name.ceil_char_boundary(name.len().saturating_sub(MAX_LENGTHS.1))..].trim_matches('.');
    Some(name.to_owned()).filter(|name| !name.is_empty())
}

/// For content that has no name.
pub(crate) fn extension(media_type: &str) -> &str {
    match media_type.split_once('/') {
        Some(("text", "plain")) => "txt",
        Some(("image", "jpeg")) => "jpg",
        Some((_, subtype)) if mime_guess::from_ext(subtype).iter_raw().any(|known| known == media_type) => {
            subtype
        }
        _ => "bin",
    }
}
