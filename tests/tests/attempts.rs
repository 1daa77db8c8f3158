//! Retried work: an attempt that was cut short gives way to one that read all that it did, and more.

mod stored;

use prober_proto::v1::{Block, Open};
use prober_tests::{
    Collector, Scratch, eventually,
    sender::{Sender, block, open},
};
use stored::{NOBODY, Site, block_on};

/// Runs `cat` as the operator `name` on what each command prints, and gives the records that count.
fn attempts(site: &Site, name: &str, flags: &str, inputs: &[&str]) -> String {
    for input in inputs {
        site.sh(&format!("{input} | wrap {name} --input {name}-in {flags} -- cat"));
    }
    assert_eq!(site.lines(&format!("{name}-in")), site.lines(name));
    site.lines(name).join(" ")
}

#[test]
fn an_attempt_gives_way_only_to_one_that_read_all_that_it_did() {
    // The attempts' inputs, and what counts with a key and with `auto`.
    let cases: [(&[&str], &str, &str); 13] = [
        (&["a,b,", "a,b,c,d,"], "a b c d", "a b c d"),
        (&["c,a,", "a,b,c,d,"], "a b c d", "a b c d"),
        (&["b,", "a,b"], "a b", "a b"),
        (&["", "a,"], "a", "a"),
        (&["a,", "a,b,", "a,", "a,b,c,", "c,b,a,"], "a b c", "a b c"),
        (&["a,b,c,", "a,", "b,a,c,"], "a b c", "a b c"),
        // Cut in the middle of a record.
        (&["a,bo", "a,bob,c,"], "a bob c", "a bob c"),
        (&["a,bo", "a,bob,"], "a bob", "a bob"),
        (&["a,bo", "a,c,d,"], "a bo", "a bo a c d"),
        // Longer, but not a superset.
        (&["a,x,", "a,b,c,"], "a x", "a x a b c"),
        (&["a,a,", "a,b,c,"], "a a", "a a a b c"),
        (&["a,b", "a,b"], "a b", "a b"),
        // Nothing is retried once it is done, so without a key the second is another partition.
        (&["a,b,c,", "a,"], "a b c", "a b c a"),
    ];
    let site = Site::new();
    for (number, (inputs, with_key, with_auto)) in cases.into_iter().enumerate() {
        let commands = Vec::from_iter(inputs.iter().map(|input| format!("printf '{}'", input.replace(',', "\\n"))));
        let commands = Vec::from_iter(commands.iter().map(String::as_str));
        for (key, expected) in [("key", with_key), ("auto", with_auto)] {
            let counted = attempts(&site, &format!("{key}{number}"), &format!("--partition {key}"), &commands);
            assert_eq!(counted, expected, "{inputs:?} with {key}");
        }
    }
}

#[test]
fn other_partitions_and_failed_retries_replace_nothing() {
    let site = Site::new();
    site.sh("seq 2 | wrap op --input in --partition p0 -- cat; seq 3 | wrap op --input in --partition p1 -- cat");
    site.sh("! seq 4 | wrap op --input in --partition p0 -- sh -c 'cat; exit 3'");
    assert_eq!(site.lines("op"), ["1", "2", "1", "2", "3"]);
}

#[test]
fn the_attempt_that_was_cut_short_may_arrive_last() {
    let site = Site::new();
    for key in ["key", "auto"] {
        site.sh(&format!("seq 2 | wrap {key} --input {key}-in --partition {key} --collector {NOBODY} -- cat"));
        assert_eq!(attempts(&site, key, &format!("--partition {key}"), &["seq 4"]), "1 2 3 4");
        site.sh("prober-sidecar flush");
        assert_eq!((site.lines(key).len(), site.dataset(key).executions), (4, 1));
    }
}

#[test]
fn partitions_of_a_few_repeated_values_are_not_taken_for_each_others_attempts() {
    let site = Site::new();
    let levels = |seed: u64, count| {
        let mut random = fastrand::Rng::with_seed(seed);
        (0..count).map(|_| ["info\n", "warn\n", "error\n"][random.usize(..3)]).collect::<String>()
    };
    // The third is the second, retried.
    for (name, seed, count) in [("small", 1, 200), ("half", 2, 300), ("large", 2, 600)] {
        site.folder.write(name, levels(seed, count));
    }
    attempts(&site, "op", "--partition auto", &["cat small", "cat half", "cat large"]);
    assert_eq!(site.dataset("op").records, 800);
}

#[test]
fn shuffled_partitions_are_each_counted_once_across_a_restart() {
    let (mut site, mut random) = (Site::new(), fastrand::Rng::with_seed(4));
    let mut all = Vec::new();
    for partition in 0..12 {
        let size = [3, 50, 4000][partition % 3];
        let mut lines = Vec::from_iter((0..size).map(|number| stored::line(partition as u64 * 10_000 + number)));
        all.extend(lines.clone());
        for share in [random.usize(..lines.len()), lines.len()] {
            random.shuffle(&mut lines);
            site.folder.write("sent", lines[..share].iter().map(|line| format!("{line}\n")).collect::<String>());
            site.sh("wrap op --input in --partition auto -- cat <sent >/dev/null");
        }
        if partition == 5 {
            site.collector.restart();
        }
    }
    let mut counted = site.lines("op");
    counted.sort();
    all.sort();
    assert!(counted == all);
    assert_eq!(site.dataset("op").executions, 12);
}

/// The second operator's two inputs, `2` and `4`, have nothing in common.
#[test]
fn what_was_made_from_a_replaced_attempt_is_replaced_too() {
    let site = Site::new();
    for key in ["key", "auto"] {
        for count in [2, 4] {
            site.sh(&format!(
                "export PROBER_PARTITION={key}; seq {count} | wrap {key}-count --input {key}-in -- wc -l |
                 wrap {key}-label --input {key}-count -- sed s/^/n=/ | wrap {key}-shout --input {key}-label -- tr n N"
            ));
        }
        assert_eq!(
            ["count", "label", "shout"].map(|name| site.lines(&format!("{key}-{name}")).join(" ")),
            ["4", "n=4", "N=4"]
        );
    }
}

#[test]
fn a_small_partition_counts_when_the_next_operator_read_its_output_too() {
    let site = Site::new();
    site.sh("for n in 1 3; do seq $n | wrap copy --input in --partition auto -- cat |
               wrap count --input copy --partition auto -- wc -l; done >counts");
    assert_eq!([site.lines("copy").len(), site.lines("count").len()], [3, 1]);
    site.sh("wrap total --input count -- paste -sd+ <counts");
    assert_eq!([site.lines("copy").join(" "), site.lines("count").join(" ")], ["1 1 2 3", "1 3"]);
}

#[test]
fn with_a_key_fields_that_are_ignored_upstream_may_differ() {
    let site = Site::new();
    site.sh("echo '{}' | wrap stamp --input in --ignore at -- cat");
    let inputs = [r#"{"n":1,"at":7}\n"#, r#"{"n":1,"at":8}\n{"n":2,"at":8}\n"#];
    inputs
        .iter()
        .for_each(|input| _ = site.sh(&format!("printf '{input}' | wrap op --input stamp --partition key -- cat")));
    assert_eq!(site.lines("op"), [r#"{"n":1,"at":8}"#, r#"{"n":2,"at":8}"#]);
}

#[test]
fn a_question_is_answered_from_the_full_attempt() {
    let site = Site::new();
    site.sh("for n in 2 4; do seq $n | wrap upper --input in --partition auto -- sed s/^/x/; done");
    let _replica = site.serve("upper", "-- sed s/^/x/");
    let answer = site.why("upper x1 --kind all");
    assert_eq!((prober_tests::ids(&answer["sets"][0]), &answer["complete"]), (vec!["in:3".into()], &true.into()));
    assert_eq!(answer["sets"].as_array().unwrap().len(), 1);
    let replaced = site.bash("ask why upper:1").output().unwrap();
    assert!(!replaced.status.success());
}

#[test]
fn a_replaced_attempt_does_not_come_back_when_its_records_expire() {
    let mut site = Site { collector: Collector::start(&["--retain-for", "5s"]), folder: Scratch::new() };
    site.sh(&format!(
        "for n in 2 4; do seq $n | wrap op --input in --partition auto --collector {NOBODY} -- cat; done"
    ));
    site.sh("prober-sidecar flush");
    eventually("the run to expire", || (site.dataset("op").records == 0).then_some(()));
    site.collector.restart();
    assert_eq!((site.dataset("op").executions, site.dataset("op").expired), (1, 4));
}

#[test]
fn with_a_key_a_record_that_the_retry_lost_is_assumed_to_match() {
    let site = Site::new();
    let send = |partition: &str, blocks: Vec<Block>| {
        block_on(async {
            let capture =
                Open { partition: partition.into(), ..open("p", "r", partition, &[&format!("{partition}-in")]) };
            let mut sender = Sender::open(site.collector.connect().await, capture).await.unwrap();
            sender.blocks(blocks).await.unwrap();
            sender.end().await.unwrap();
        })
    };
    send("fits", vec![block(1, 1, ["a", "b"])]);
    send("fits", vec![block(1, 1, ["a"]), block(1, 3, ["c"])]);
    // One lost record cannot stand for two.
    send("differs", vec![block(1, 1, ["a", "b"])]);
    send("differs", vec![block(1, 1, ["x"]), block(1, 3, ["c"])]);
    assert_eq!([site.lines("fits-in"), site.lines("differs-in")], [["a", "c"], ["a", "b"]]);
}
