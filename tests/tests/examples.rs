//! The Business, Iterative and Model examples give the right answers on their made-up data.

use prober_tests::{Scratch, checkout, ids, warnings};
use serde_json::{Value, json};

/// A copy of an example's files, so that its store is not written in the checkout.
fn example(name: &str) -> Scratch {
    let scratch = Scratch::new();
    for entry in checkout().join("examples").join(name).read_dir().unwrap() {
        let entry = entry.unwrap();
        if entry.file_type().unwrap().is_file() {
            std::fs::copy(entry.path(), scratch.path(entry.file_name().to_str().unwrap())).unwrap();
        }
    }
    scratch
}

fn why(scratch: &Scratch, question: &str) -> Value {
    let mut answers = scratch.json(&format!("prober why --json {question}"));
    assert_eq!(answers.len(), 1, "{question}");
    assert_eq!(answers[0]["complete"], true, "{question}");
    // Listing every set through an IO specification or keys rightly says that it took their word.
    assert!(warnings(&answers[0]).iter().all(|code| *code == "declared_only"), "{}", answers[0]);
    answers.remove(0)
}

fn sorted(mut words: Vec<String>) -> Vec<String> {
    words.sort();
    words
}

fn sets(answer: &Value) -> Vec<String> {
    sorted(answer["sets"].as_array().unwrap().iter().map(|set| sorted(ids(set)).join(" ")).collect())
}

fn methods(answer: &Value) -> Vec<String> {
    let method = |step: &Value| format!("{} {}", step["operator"].as_str().unwrap(), step["method"].as_str().unwrap());
    sorted(answer["steps"].as_array().unwrap().iter().map(method).collect())
}

#[test]
fn a_wrong_listing_leads_to_its_page_and_the_miscut_segment() {
    let scratch = example("business");
    let listings = scratch.json("prober run");
    let address = "55 Filler St, Sample City, TX 00055";
    assert_eq!(listings.len(), 8);
    assert_eq!(listings[4], json!({"name": "SAMPLE CITY, TX", "address": address, "phone": null, "score": 0.75}));

    let answer = why(&scratch, "score:5");
    assert_eq!(sets(&answer), ["pages:3"]);
    let expected = [
        "address replay",
        "dedup exact",
        "join foreign_key",
        "name replay",
        "phone replay",
        "score replay",
        "segment io",
    ];
    assert_eq!(methods(&answer), expected);

    let answer = why(&scratch, "score:5 --back-to segment");
    assert_eq!(sets(&answer), ["segment:6"]);
    assert_eq!(answer["sets"][0][0]["value"]["text"], "SAMPLE CITY, TX\n55 Filler Street\nSample City, TX 00055");
}

#[test]
fn a_duplicated_listing_has_a_set_for_each_page_with_specs_or_without() {
    let scratch = example("business");
    assert_eq!(scratch.sh("prober run"), scratch.sh("prober run -f replay-only.toml"));
    assert_eq!(sets(&why(&scratch, "score Lorem --kind all")), ["pages:1", "pages:4"]);

    let answer = why(&scratch, "-f replay-only.toml score Lorem --kind all");
    assert_eq!(sets(&answer), ["pages:1", "pages:4"]);
    assert_eq!(methods(&answer).iter().filter(|step| step.ends_with(" replay")).count(), 7);
}

#[test]
fn the_demo_shows_the_page_and_the_segment() {
    let shown = example("business").sh("./demo.sh");
    let steps: Vec<&str> = shown.split("\n$ ").collect();
    assert!(steps[2].contains("pages:3"), "{shown}");
    assert!(steps[3].contains("texas-stores#4"), "{shown}");
}

#[test]
fn a_leaked_phone_leads_to_the_example_and_a_right_one_to_its_sentence() {
    let shown = example("model").sh("./demo.sh");
    let answers: Vec<&str> = shown.split("\n$ prober why ").skip(1).collect();
    assert!(answers[0].contains("Example Anvils") && answers[0].contains("Confidence 95%"), "{shown}");
    assert!(answers[1].contains("⟦Call 555-0142 to order a cake.⟧"), "{shown}");
}

#[test]
fn a_second_round_tuple_rests_on_both_rounds() {
    let scratch = example("iterative");
    let tuples = scratch.json("prober run");
    assert_eq!(tuples.len(), 4);
    assert_eq!(tuples[3], json!({"senator": "Foxtrot Filler", "state": "MD"}));

    // Sentences 1 and 2 teach " (D-", 3 to 5 give two tuples by it, 6 and 7 teach ", ", and 10 and 11 match that.
    let sentences = [1, 2, 3, 4, 5, 6, 7, 10, 11].map(|position| format!("sentences:{position}"));
    let expected = sorted([&["seeds:1".to_owned(), "seeds:2".to_owned()], &sentences[..]].concat()).join(" ");
    let answer = why(&scratch, "tuples2 Foxtrot --kind all");
    assert_eq!(sets(&answer), [expected]);
    assert_eq!(answer["minimal"], true);
}

#[test]
fn a_party_needs_two_sentences_and_a_pattern_from_both_seeds() {
    let scratch = example("iterative");
    let democrat = |senator| json!({"senator": senator, "party": "Democrat"});
    assert_eq!(scratch.json("prober run -f party.toml"), [democrat("Charlie Placeholder"), democrat("Delta Dummy")]);
    let answer = why(&scratch, "-f party.toml tuples2 Dummy --kind all");
    assert_eq!(sets(&answer), ["seeds:1 seeds:2 sentences:1 sentences:2 sentences:3 sentences:5"]);
}

#[test]
fn sampling_finds_every_operator_monotonic_and_deterministic() {
    for (name, operators) in [("business", 7), ("iterative", 6)] {
        let profiles = example(name).json("prober run > /dev/null && prober profile --json --jobs 2");
        assert_eq!(profiles.len(), operators);
        for profile in profiles {
            assert!(profile["monotonic"] == true && profile["deterministic"] == true, "{profile}");
        }
    }
}
