//! The same seeded exchanges, directly and through the proxy, must look the same to client and service. The proxy must
//! also capture exactly their records. The programs in `tests/proxy` play both ends.

mod proxy_rig;
mod stored;

use prober_tests::checkout;
use serde_json::Value;
use stored::{NOBODY, Site};

fn compare(protocol: &str, count: u32, mode: &str) {
    let site = Site::new();
    let (variables, flags) = match mode {
        "traced" => {
            (format!("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT={NOBODY} OTEL_EXPORTER_OTLP_TIMEOUT=100"), "--threads 2")
        }
        "tls" => {
            proxy_rig::make_certificates(&site);
            (String::new(), "--tls-cert server.pem --tls-key server.key --upstream-ca ca.pem")
        }
        _ => (String::new(), ""),
    };
    let script = checkout().join(format!("tests/proxy/{protocol}_differential.py"));
    let expected = site.sh(&format!("{variables} python3 '{}' {count} {mode} {flags}", script.display()));
    let expected: Value = serde_json::from_str(&expected).unwrap();
    for dataset in ["in", "op"] {
        let mut wanted: Vec<String> = serde_json::from_value(expected[dataset].clone()).unwrap();
        let mut captured = site.lines(dataset);
        wanted.sort();
        captured.sort();
        let first_difference = wanted.iter().zip(&captured).find(|(wanted, captured)| wanted != captured);
        assert_eq!(first_difference.map(|(wanted, captured)| format!("{wanted:.200} is {captured:.200}")), None);
        assert!(wanted.len() == captured.len() && wanted.len() > count as usize / 2, "{}", captured.len());
    }
    assert_eq!(site.dataset("op").gaps, expected["gaps"]);
}

#[test]
fn http1() {
    compare("http", 180, "plain");
}

#[test]
fn http1_with_spans_exported() {
    compare("http", 60, "traced");
}

#[test]
fn http1_under_tls() {
    compare("http", 60, "tls");
}

#[test]
fn grpc() {
    compare("grpc", 200, "plain");
}

#[test]
fn grpc_with_spans_exported() {
    compare("grpc", 80, "traced");
}

#[test]
fn grpc_under_tls() {
    compare("grpc", 40, "tls");
}
