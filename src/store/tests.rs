use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::directory::watch::Watch;
use super::{Directory, Error, Reload, Reloadable, Subject, read_file};

impl Subject for String {}

/// The text of `main`, or of the file that it names after `@`. The text `broken` does not load.
fn open(directory: &Path) -> Reloadable<String> {
    let directory = directory.to_owned();
    let text = |bytes: &[u8]| Ok(String::from_utf8_lossy(bytes).into_owned());
    let opened = Reloadable::open("text", Directory::of_policy(&directory), move |files, _| {
        match read_file(files, "main", &directory.join("main"), text)? {
            main if main == "broken" => Err(Error::Refused(main)),
            main => main
                .strip_prefix('@')
                .map_or(Ok(main.clone()), |name| read_file(files, "part", &directory.join(name), text)),
        }
    });
    opened.unwrap()
}

fn directory() -> (tempfile::TempDir, PathBuf) {
    let directory = tempfile::tempdir().unwrap();
    let main = directory.path().join("main");
    fs::write(&main, "one").unwrap();
    (directory, main)
}

fn tick_until(text: &Reloadable<String>, holds: impl Fn() -> bool) {
    let started = Instant::now();
    while !holds() {
        assert!(started.elapsed() < Duration::from_secs(60), "{:?}, {:?}", text.get(), text.status());
        thread::sleep(Duration::from_millis(10));
        text.tick(false);
    }
}

fn becomes(text: &Reloadable<String>, expected: &str) {
    tick_until(text, || *text.get() == expected);
}

#[test]
fn writes_renames_and_swapped_links_are_noticed() {
    let (directory, main) = directory();
    let (at, text) = (|name| directory.path().join(name), open(directory.path()));
    fs::write(&main, "two").unwrap();
    becomes(&text, "two");
    for name in ["three", "four"] {
        fs::create_dir(at(name)).unwrap();
        fs::write(at(name).join("main"), name).unwrap();
        for (target, link) in [(name, "..data"), ("..data/main", "main")] {
            if name == "three" || link == "..data" {
                symlink(target, at("next")).unwrap();
                fs::rename(at("next"), at(link)).unwrap();
            }
        }
        becomes(&text, name);
    }
}

#[test]
fn a_failure_keeps_the_last_value_until_the_missing_file_appears() {
    let (directory, main) = directory();
    let text = open(directory.path());
    fs::write(&main, "@later/part").unwrap();
    tick_until(&text, || text.status().last_error.is_some());
    text.tick(false);
    assert_eq!((text.get().as_str(), text.failures.get()), ("one", 1));
    fs::create_dir(directory.path().join("later")).unwrap();
    fs::write(directory.path().join("later/part"), "two").unwrap();
    becomes(&text, "two");
    assert_eq!(text.status().last_error, None);
}

#[cfg(target_os = "linux")]
#[test]
fn a_file_held_open_is_not_read_even_when_forced_or_new() {
    for name in ["main", "part"] {
        let (directory, main) = directory();
        let text = open(directory.path());
        fs::write(&main, "@part").unwrap();
        let mut writer = File::create(directory.path().join(name)).unwrap();
        writer.write_all(b"half").unwrap();
        text.tick(true);
        assert!(text.status().waiting_for.unwrap().ends_with(name));
        assert!(matches!(text.edit().refresh(), Err(Error::Unsettled(_))));
        assert_eq!(*text.get(), "one");
        writer.write_all(b" and half").unwrap();
        drop(writer);
        becomes(&text, "half and half");
        assert_eq!(text.status().waiting_for, None);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn events_alone_show_a_writer_and_follow_its_file_through_a_rename() {
    let (directory, main) = directory();
    let mut writers = super::directory::writers::Writers::new();
    writers.follow([main.as_path()].into_iter());
    let wait_for = |is_writing| {
        let started = Instant::now();
        while writers.has_seen_writing(&main) != is_writing {
            assert!(started.elapsed() < Duration::from_secs(60));
            thread::sleep(Duration::from_millis(5));
        }
    };
    let mut writer = File::create(directory.path().join("draft")).unwrap();
    writer.write_all(b"half").unwrap();
    fs::rename(directory.path().join("draft"), &main).unwrap();
    wait_for(true);
    drop(writer);
    wait_for(false);
}

#[test]
fn a_write_that_no_close_follows_holds_nothing_up() {
    let (directory, main) = directory();
    let (text, draft) = (open(directory.path()), directory.path().join("draft"));
    fs::write(&draft, "two").unwrap();
    // What rsync does before it renames: inotify reports a new modification time alone as a write.
    File::open(&draft).unwrap().set_modified(std::time::UNIX_EPOCH).unwrap();
    fs::rename(&draft, &main).unwrap();
    becomes(&text, "two");
}

#[test]
fn a_load_during_which_a_file_was_rewritten_is_discarded() {
    let (_directory, main) = directory();
    let mut watch = Watch::new();
    let torn = watch.load(|files| {
        files.read(&main).unwrap();
        fs::write(&main, "two").unwrap();
    });
    assert_eq!(torn, Err(main.clone()));
    assert_eq!(watch.load(|files| files.read(&main).unwrap()), Ok(b"two".to_vec()));
}

#[test]
fn a_write_builds_once_and_serves_only_when_committed() {
    let (directory, main) = directory();
    let text = open(directory.path());
    let mut editor = text.edit();
    editor.begin_write().unwrap();
    editor.refresh().unwrap();
    assert!(matches!(editor.draft(&main, "broken"), Err(Error::Refused(_))));
    let vetoed = editor.commit(editor.draft(&main, "two").unwrap(), false, || Err(Error::Unaudited(String::new())));
    assert!(matches!(vetoed, Err(Error::Unaudited(_))));
    assert_eq!((text.get().as_str(), text.status().last_error), ("one", None));
    editor.commit(editor.draft(&main, "two").unwrap(), false, || Ok(())).unwrap();
    assert_eq!(*editor.refresh().unwrap(), "two");
    assert_eq!((fs::read_to_string(&main).unwrap().as_str(), text.successes.get()), ("two", 1));
}

#[test]
fn the_reloader_frees_an_old_value_and_not_its_last_reader() {
    let (directory, _) = directory();
    let text = open(directory.path());
    let reader = text.get();
    let old = Arc::downgrade(&reader);
    text.tick(true);
    text.tick(false);
    drop(reader);
    assert!(old.upgrade().is_some());
    text.tick(false);
    assert!(old.upgrade().is_none());
}

#[test]
fn a_reader_does_not_hold_up_a_reload() {
    let (directory, main) = directory();
    let text = open(directory.path());
    let _pager = File::open(&main).unwrap();
    fs::write(&main, "two").unwrap();
    // To inotify, setting the time alone is a write that nobody closes.
    File::open(&main).unwrap().set_modified(std::time::SystemTime::now()).unwrap();
    tick_until(&text, || *text.get() == "two");
}
