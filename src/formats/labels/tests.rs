use super::*;
use crate::stage::Stage::*;
use crate::testing::{file, mutate, seeded};
use proptest::prelude::*;

/// Each is 10 s of Wake, NREM and REM.
const LAYOUTS: [&str; 6] = [
    "onset\tduration\tstage\n0\t10\tWake\n10\t10\tNREM\n20\t10\tREM\n",
    "Epoch #,Start Time,End Time,Score #, Score\n1,01/02/2020 23:59:50,01/03/2020 00:00:00,1,Wake\n\
     2,01/03/2020 00:00:00,01/03/2020 00:00:10,2,Non REM\n3,01/03/2020 00:00:10,01/03/2020 00:00:20,3,REM X\n",
    "File name,a.raf\n\nTime,Epoch No.,Stage,\n,,,%\n9:00:00,1,W,\n9:00:10,2,NR,\n9:00:20,3,R,\n",
    "*Duration_sec\t30\n*Datafile\tUnspecified\nawake\t10\nnon-REM\t20\nREM\t30\n",
    "Mäuse\n\nStart;End;State\n0,0;10,0;w\n\n10,0;20,0;n\n20,0;30,0;r\n",
    "time stage\n0 wake\n10 nrem\n20 rem\n",
];

fn spans(bytes: impl AsRef<[u8]>, options: &Options) -> Result<Vec<Span>, String> {
    let (_folder, path) = file("labels.txt", bytes);
    read(&path, options).map(|labels| labels.hypnogram.0).map_err(|error| error.to_string())
}

fn expected() -> Vec<Span> {
    Stage::MAIN.into_iter().zip([0.0, 10.0, 20.0]).map(|(stage, start)| Span { start, duration: 10.0, stage }).collect()
}

#[test]
fn every_layout_reads_however_it_is_saved() {
    for text in LAYOUTS {
        let utf16 = Vec::from_iter(format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes));
        let others = [text.into(), format!("\u{feff}{text}"), text.replace('\n', "\r\n"), text.to_uppercase()]
            .map(String::into_bytes);
        for bytes in others.into_iter().chain([utf16, encoding_rs::WINDOWS_1252.encode(text).0.into()]) {
            assert_eq!(spans(bytes, &Options::default()), Ok(expected()), "{text}");
        }
    }
}

#[test]
fn codes_and_dates_are_never_guessed() {
    let coded = "onset,duration,stage\n0,10,2\n10,10,3\n20,10,1\n";
    assert!(spans(coded, &Options::default()).unwrap_err().contains("--map 1=STAGE,2=STAGE,3=STAGE"));
    assert_eq!(
        spans(coded, &Options { map: "2=wake,3=NREM,1=REM".parse().unwrap(), ..Options::default() }),
        Ok(expected())
    );
    assert!(
        spans("time,stage\n01/02/2020 09:00:00,W\n01/03/2020 09:00:00,R\n", &Options::default())
            .unwrap_err()
            .contains("month")
    );
}

#[test]
fn a_spreadsheet_error_is_not_passed_over() {
    assert!(spans(LAYOUTS[0].replace("\n10", "\n#REF!"), &Options::default()).unwrap_err().contains("line 3"));
}

#[test]
fn any_table_reads_through_a_column_map() {
    let options = Options { columns: "stage=Zustand,onset=1".parse().unwrap(), ..Options::default() };
    assert_eq!(spans("Zeit,x,Zustand\n0,7,W\n10,7,N\n20,7,R\n", &options), Ok(expected()));
}

#[test]
fn what_is_written_reads_back() {
    let options = Options { map: "accusleep".parse().unwrap(), epoch_seconds: Some(10.0), ..Options::default() };
    for format in [write::Format::Bids, write::Format::Accusleep, write::Format::Visbrain, write::Format::Edf] {
        assert_eq!(
            spans(write::render(format, &Hypnogram(expected()), None).unwrap(), &options),
            Ok(expected()),
            "{format:?}"
        );
    }
}

#[test]
fn labels_of_another_length_are_accepted_with_both_lengths_named() {
    let labels = Labels { hypnogram: Hypnogram(expected()), ..Labels::default() };
    let notes = labels.fit(32.0, 4.0).unwrap();
    assert!(notes[0].contains("30 s and the signal 32 s") && notes[1].contains("epochs of 10 s"));
    assert!(
        Labels { hypnogram: Hypnogram(vec![Span { start: 99.0, duration: 4.0, stage: Rem }]), ..labels }
            .fit(32.0, 4.0)
            .is_err()
    );
}

proptest! {
    #![proptest_config(seeded(3000))]

    #[test]
    fn a_damaged_file_gives_an_error_or_ordered_spans(text in prop::sample::select(&LAYOUTS[..]), seed: u64) {
        let all = spans(mutate(text.as_bytes(), seed), &Options::default()).unwrap_or_default();
        prop_assert!(all.windows(2).all(|two| two[0].end() <= two[1].start + 1e-5) && all.iter().all(|span| span.end().is_finite()));
    }
}
