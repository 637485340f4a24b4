use super::*;
use crate::testing::{file, in_project};

const SOUND: &str =
    "[source.s]\ntype = 'simulator'\n[output.o]\ntype = 'lsl'\nname = 'x'\n[animal.m1]\n[[animal.m1.rule]]\n";

fn load(text: &str) -> Result<Config, String> {
    let (_folder, path) = file("lab.toml", text);
    Config::load(&path).map_err(|error| error.to_string())
}

#[test]
fn the_examples_load() {
    for name in ["one-mouse", "lab", "simulated"] {
        Config::load(&in_project(&format!("config/{name}.toml"))).unwrap();
    }
}

#[test]
fn an_error_names_the_key_and_its_line() {
    let cases = [
        ("threshold = 70", "`threshold` must lie between 0 and 1", ":8"),
        ("treshold = 0.7", "unknown field `treshold`", "line 8"),
        ("hold = nan", "`hold`", ":8"),
        ("outputs = ['p']", "there are: o", ":8"),
        ("yoked_to = 'm1/rem-onset'", "another animal", ":8"),
        ("[[animal.m1.rule]]", "taken by another rule", ":8"),
        ("[animal.m2]", "`eeg` is needed", ":8"),
        ("outputs = ['o']\n[animal.m2]\neeg = 3\n[[animal.m2.rule]]\noutputs = ['o']", "stimulates m1", ":12"),
        ("[output.t]\ntype = 'pinnacle'\nsource = 's'\npin = 1", "must name a Pinnacle source", ":10"),
    ];
    for (extra, cause, line) in cases {
        let error = load(&format!("{SOUND}{extra}\n")).unwrap_err();
        assert!(error.contains(cause) && error.contains(line), "{error}");
    }
}

#[test]
fn a_file_from_windows_reads_like_a_clean_one() {
    assert_eq!(load(&format!("\u{feff}{}", SOUND.replace('\n', "\r\n"))).unwrap(), load(SOUND).unwrap());
}
