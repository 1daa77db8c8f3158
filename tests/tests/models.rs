//! Calls to a language model, made through the proxy by the official clients, to a stand-in that answers by chance.

mod proxy_rig;
mod stored;

use prober_tests::{checkout, executions, ids, warnings};
use proxy_rig::{Played, Server, proxy_to, start};
use serde_json::{Value, json};
use stored::Site;

const KEY: &str = "sk-made-up-0123456789";
const NO_PHONE: &str = "Filler Garage mends cars. It opens at nine.";
const OWN_PHONE: &str = "Filler Garage mends cars. Ring 555-0142 for a quote. It opens at nine.";

struct Rig {
    site: Site,
    model: Server,
    proxy: Server,
    calls: u64,
}

impl Rig {
    fn new(habits: &str, flags: &str) -> Self {
        let site = Site::new();
        let model = start(&site, &format!("python3 $SERVICES/model_service.py {habits}"));
        let replays = format!("--replay --replay-header 'x-api-key: {KEY}' {flags}");
        Self { proxy: proxy_to(&site, &model.address, &replays), site, model, calls: 0 }
    }

    fn client(&self, dialect: &str, document: &str, habits: &str) -> String {
        let script = checkout().join("tests/proxy/model_client.py");
        format!("python3 {} {} {dialect} '{document}' {habits}", script.display(), self.proxy.address)
    }

    /// Gives the name of the reply that has a phone number.
    fn call(&mut self, dialect: &str, document: &str, habits: &str) -> String {
        self.calls += self.site.sh(&self.client(dialect, document, habits)).trim().parse::<u64>().unwrap();
        self.site.wait_for("op", self.calls);
        format!("op:{}", self.calls)
    }

    fn records(&self, dataset: &str) -> Vec<Value> {
        self.site.lines(dataset).iter().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    fn requests(&self) -> Vec<Value> {
        self.site.folder.json("cat requests.log")
    }
}

fn contents(answer: &Value) -> Vec<&str> {
    answer["sets"][0].as_array().unwrap().iter().map(|record| record["value"]["content"].as_str().unwrap()).collect()
}

#[test]
fn a_value_is_traced_to_the_example_or_to_its_sentence_in_both_formats() {
    for dialect in ["openai", "anthropic"] {
        let mut rig = Rig::new("", "");
        let leak = rig.call(dialect, NO_PHONE, "stream");
        let answer = rig.site.why(&format!("{leak} --on parsed.phone --confidence 0.999"));
        assert_eq!(contents(&answer), [r#"{"phone": "555-0100"}"#], "{answer}");
        assert_eq!(json!([answer["complete"], answer["minimal"], answer["confidence"]]), json!([true, false, 0.999]));
        let calls = executions(&answer);
        assert_eq!(answer["tokens"], json!({"input": 90 * calls, "output": 10 * calls, "estimated": false}));
        assert_eq!(rig.requests().len() as u64, rig.calls + calls);

        let own = rig.call(dialect, OWN_PHONE, "");
        let answer = rig.site.why(&format!("{own} --within=sentences --confidence 0.999"));
        let part = json!({"field": "content", "start": 26, "end": 52, "text": "Ring 555-0142 for a quote."});
        assert_eq!((contents(&answer), &answer["sets"][0][0]["parts"]), (vec![OWN_PHONE], &json!([part])));
    }
}

#[test]
fn a_reply_is_the_same_record_streamed_or_whole_however_long_it_takes() {
    let text = json!({"role": "assistant", "content": r#"{"phone": "555-0100"}"#, "parsed": {"phone": "555-0100"}});
    let call =
        json!({"role": "assistant", "content": "", "tool_calls": [{"name": "save", "arguments": text["parsed"]}]});
    let (mut quick, mut slow) = (Rig::new("", ""), Rig::new("slow", ""));
    for dialect in ["openai", "anthropic"] {
        for (habits, expected) in [("", &text), ("tools", &call), ("stream tools", &call)] {
            quick.call(dialect, NO_PHONE, habits);
            assert_eq!(quick.records("op").last(), Some(expected), "{dialect} {habits}");
        }
    }
    slow.call("openai", NO_PHONE, "stream");
    assert_eq!((slow.records("op").len() as u64, slow.records("op").last()), (slow.calls, Some(&text)));
    let turns = |rig: &Rig| Vec::from_iter(rig.records("in").iter().map(|it| format!("{} {}", it["turn"], it["role"])));
    assert_eq!(turns(&slow)[..4], ["1 \"system\"", "2 \"user\"", "3 \"assistant\"", "4 \"user\""]);
    assert!(
        turns(&quick).ends_with(&["0 \"system\"", "1 \"user\"", "2 \"assistant\"", "3 \"user\""].map(String::from))
    );
}

#[test]
fn replays_stop_at_the_token_budget_and_none_is_made_unless_the_proxy_allows_it() {
    let mut rig = Rig::new("", "");
    let leak = rig.call("openai", NO_PHONE, "");
    for (budget, calls) in [(99, 0), (450, 4)] {
        let before = rig.requests().len();
        let answer = rig.site.why(&format!("{leak} --max-tokens {budget}"));
        assert_eq!((rig.requests().len() - before, &answer["complete"]), (calls, &json!(false)));
        let ran_out = answer["warnings"].as_array().unwrap().iter().find(|it| it["code"] == "budget").unwrap();
        assert!(ran_out["next"].as_str().unwrap().ends_with("--max-tokens 5000"), "{answer}");
    }
    rig.proxy.stop();
    rig.proxy = proxy_to(&rig.site, &rig.model.address, "");
    let (before, answer) = (rig.requests().len(), rig.site.why(&leak));
    assert_eq!((rig.requests().len(), ids(&answer["sets"][0]).len(), answer.get("tokens")), (before, 4, None));
}

#[test]
fn tokens_that_a_service_does_not_report_are_estimated_and_a_busy_one_is_asked_again() {
    let mut rig = Rig::new("no-usage busy", "");
    let leak = rig.call("openai", NO_PHONE, "");
    let answer = rig.site.why(&format!("{leak} --confidence 0.999"));
    assert_eq!((contents(&answer).len(), warnings(&answer)), (1, vec![]), "{answer}");
    assert!(answer["tokens"]["estimated"] == true && answer["tokens"]["input"].as_u64() > Some(executions(&answer)));
}

#[test]
fn a_cached_reply_is_never_taken_for_a_sample() {
    for habit in ["cache", "labelled-cache"] {
        let mut rig = Rig::new(habit, "");
        let leak = rig.call("openai", NO_PHONE, "");
        let answer = rig.site.why(&leak);
        assert!(answer["complete"] == false && answer["confidence"].as_f64() < Some(0.95), "{answer}");
        assert!(answer["warnings"].to_string().contains("came from a cache"), "{answer}");
    }
    // One that goes by the whole request is avoided, and so is a seed that would fix the reply.
    for dialect in ["anthropic", "openai"] {
        let mut rig = Rig::new("exact-cache", "");
        let leak = rig.call(dialect, NO_PHONE, "");
        let answer = rig.site.why(&format!("{leak} --confidence 0.999"));
        assert_eq!((contents(&answer).len(), &answer["complete"]), (1, &json!(true)), "{answer}");
        assert!(rig.requests()[1..].iter().all(|request| request["body"]["seed"] != 7));
    }
}

#[test]
fn no_key_is_stored_even_where_a_prompt_or_an_error_holds_it() {
    let mut rig = Rig::new("", "");
    rig.call("openai", &format!("My key is {KEY}."), "");
    assert!(!rig.site.bash(&rig.client("anthropic", NO_PHONE, "wrong-key")).output().unwrap().status.success());
    rig.site.wait_for("op", rig.calls + 1);
    let stored = [rig.site.lines("in"), rig.site.lines("op")].concat().join("\n");
    assert!(stored.contains("My key is redacted-key.") && stored.contains("redacted-key is no key"), "{stored}");
    assert!(!stored.contains("sk-made-up"));

    let body = json!({"model": "m", "api_key": "made-up-1", "messages": [{"role": "user", "content": "555-0107"}]});
    let post = format!("curl -sf -H 'x-api-key: {KEY}' -d '{body}' http://{}/v1/chat/completions", rig.proxy.address);
    rig.site.sh(&post);
    rig.site.wait_for("op", rig.calls + 2);
    let answer = rig.site.why(&format!("op:{} --verify --max-executions 1", rig.calls + 2));
    assert!(warnings(&answer).contains(&"redacted"), "{answer}");
    assert_eq!(rig.requests().pop().unwrap()["body"], json!({"model": "m", "messages": body["messages"]}));
}

#[test]
fn a_hosted_service_can_be_given_its_own_name() {
    let mut rig = Rig::new("", "--rewrite-host");
    let leak = rig.call("openai", NO_PHONE, "");
    rig.site.why(&format!("{leak} --max-executions 2"));
    assert!(rig.requests().len() > 2 && rig.requests().iter().all(|request| request["host"] == rig.model.address));

    let service = Played::new();
    let proxy = proxy_to(&rig.site, &service.url(), "--rewrite-host");
    let (mut client, mut server) = service.behind(&proxy);
    client.send(b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\x06\x01\x05\0\0\0\x01\x82\x86\x84\x41\x01x");
    assert!(server.read_until(service.url().trim_start_matches("http://")).contains(":authority"));
}

#[test]
fn a_service_that_only_looks_like_a_model_is_recorded_as_any_other() {
    let (site, service) = (Site::new(), Played::new());
    let proxy = proxy_to(&site, &service.url(), "");
    let ((mut client, mut server), body) = (service.behind(&proxy), r#"{"model":"T","messages":[{"role":"driver"}]}"#);
    client.pass(&mut server, format!("POST /chat/messages HTTP/1.1\r\ncontent-length: {}\r\n\r\n{body}", body.len()));
    server.pass(&mut client, "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\n{}");
    site.wait_for("op", 1);
    assert_eq!(site.lines("in"), [body]);
}

#[test]
fn a_model_that_is_declared_deterministic_keeps_its_seed_and_is_not_sampled() {
    let mut rig = Rig::new("cache", "--properties deterministic");
    let own = rig.call("openai", OWN_PHONE, "");
    let answer = rig.site.why(&own);
    assert_eq!((contents(&answer), answer.get("confidence")), (vec![OWN_PHONE], None), "{answer}");
    assert!(rig.requests().len() > 2 && rig.requests().iter().all(|request| request["body"]["seed"] == 7));
}

#[test]
fn plain_bodies_keeps_a_call_as_it_travelled() {
    let mut rig = Rig::new("", "--plain-bodies");
    rig.call("openai", NO_PHONE, "");
    assert_eq!((&rig.records("in")[0], &rig.records("op")[0]["id"]), (&rig.requests()[0]["body"], &json!("r1")));
}

#[test]
fn a_redacted_value_is_stored_nowhere_however_it_is_named() {
    for (paths, datasets) in [
        ("content", &["in", "op"][..]),
        ("messages.content,choices.message.content", &["in", "op"]),
        ("parsed.phone", &["op"]),
    ] {
        let mut rig = Rig::new("", &format!("--redact {paths}"));
        rig.call("openai", OWN_PHONE, "");
        let stored = String::from_iter(datasets.iter().flat_map(|dataset| rig.site.lines(dataset)));
        assert!(stored.contains("redacted-") && !stored.contains("555-"), "{paths}: {stored}");
    }
}
