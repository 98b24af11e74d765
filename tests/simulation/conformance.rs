//! `docs/conformance.md` claims only what a test shows.

use std::path::Path;

const ROOT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../..");
/// The items of Appendix B.
const ITEMS: usize = 181;

/// The name of each `#[test]` function under a folder.
fn tests_in(path: &Path) -> Vec<String> {
    if path.is_dir() {
        return path.read_dir().unwrap().flat_map(|entry| tests_in(&entry.unwrap().path())).collect();
    }
    let source = if path.extension() == Some("rs".as_ref()) {
        std::fs::read_to_string(path).unwrap()
    } else {
        String::new()
    };
    let name = |rest: &str| Some(rest.trim_start().strip_prefix("fn ")?.split_once('(')?.0.to_owned());
    source.split("#[test]").skip(1).filter_map(name).collect()
}

#[test]
fn every_item_is_listed_and_each_named_test_exists() {
    let tests = ["crates", "tests"].map(|folder| tests_in(&Path::new(ROOT).join(folder))).concat();
    let page = std::fs::read_to_string(Path::new(ROOT).join("docs/conformance.md")).unwrap();
    let rows = page.lines().map(|line| line.split('|').map(str::trim).collect::<Vec<_>>());
    let items: Vec<_> = rows.filter(|cells| cells.len() == 6 && cells[1].ends_with(['M', 'O'])).collect();
    assert_eq!(items.len(), ITEMS);
    for cells in &items {
        let named: Vec<&str> = cells[4].split('`').skip(1).step_by(2).collect();
        assert_eq!(
            named.is_empty(),
            cells[3] == "No",
            "{}: an item has tests exactly if it is claimed",
            cells[1]
        );
        for name in named {
            assert!(tests.iter().any(|test| test == name), "{}: there is no test {name}", cells[1]);
        }
    }
    let count = |status: &str| items.iter().filter(|cells| cells[3].starts_with(status)).count();
    let totals = format!("{} are met, {} in part, and {} not", count("Yes"), count("Partly"), count("No"));
    assert!(page.contains(&totals), "the page should say: {totals}");
}
