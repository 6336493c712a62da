//! Holds the source to the order of modules in docs/architecture.md.

use std::fs;
use std::path::Path;

fn sources(directory: &Path) -> Vec<(String, String)> {
    let read = |path: &Path| match path.extension() {
        // A test may build its input with any module.
        _ if path.ends_with("tests.rs") || path.ends_with("tests") => Vec::new(),
        None if path.is_dir() => sources(path),
        Some(extension) if extension == "rs" => vec![(path.display().to_string(), fs::read_to_string(path).unwrap())],
        _ => Vec::new(),
    };
    fs::read_dir(directory).unwrap().flat_map(|entry| read(&entry.unwrap().path())).collect()
}

#[test]
fn a_module_uses_only_those_listed_before_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let manual = fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    let rows = manual.lines().skip_while(|line| *line != "| Module | Job |").take_while(|line| !line.is_empty());
    let modules: Vec<_> = rows.flat_map(|row| row.split('|').nth(1).unwrap().split('`').skip(1).step_by(2)).collect();
    let folders = fs::read_dir(root.join("src")).unwrap().filter(|entry| entry.as_ref().unwrap().path().is_dir());
    assert_eq!(modules.len(), folders.count());

    for (index, module) in modules.iter().enumerate() {
        for (path, text) in sources(&root.join("src").join(module)) {
            for later in &modules[index + 1..] {
                assert!(!text.contains(&format!("crate::{later}::")), "{path} uses {later}");
            }
        }
    }
}
