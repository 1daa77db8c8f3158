//! Seeded kills of the collector and of sidecars that share a spool. `make soak` runs this with a thousand of them.
//!
//! Nobody runs `flush`: what a killed sidecar leaves is delivered by the next one.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    io::Write,
    ops::Range,
    process::Stdio,
    sync::atomic::{AtomicBool, Ordering},
    thread,
    time::Duration,
};

use prober_proto::v1::{Batch, ListRecordsRequest, Open, RunRef, provenance_service_client::ProvenanceServiceClient};
use prober_tests::Process;
use prost::Message;

use super::{genuine, keep_ledger, segments};
use crate::stored::{Site, block_on, line};

/// One operator, whose sidecar is started again and again, and what is known about it from outside.
struct Lane {
    name: &'static str,
    sidecar: Option<Process>,
    /// The lines that each of its sidecars was fed.
    lives: Vec<Range<u64>>,
    /// By position, the outputs that the collector has shown, which it does only once they are acknowledged.
    shown: BTreeMap<u64, u64>,
    /// The outputs that were in the spool when a sidecar was killed, or that passed a sidecar which ended well.
    owed: BTreeSet<u64>,
}

/// The number of a genuine line.
fn number_of(record: &[u8]) -> u64 {
    let text = String::from_utf8_lossy(record);
    let number = text.split(' ').next().and_then(|number| number.parse().ok());
    number.filter(|&number| text == line(number)).unwrap_or_else(|| panic!("{text:?} was never sent"))
}

impl Lane {
    fn new(name: &'static str) -> Self {
        Self { name, sidecar: None, lives: Vec::new(), shown: BTreeMap::new(), owed: BTreeSet::new() }
    }

    fn feed(&mut self, site: &Site, count: u64) {
        let (name, next) = (self.name, self.lives.last().map_or(1, |life| life.end));
        let sidecar = self.sidecar.get_or_insert_with(|| {
            self.lives.push(next..next);
            let script =
                format!("exec prober-sidecar wrap --operator {name} --input {name}-in --flush-interval 10ms -- cat");
            Process::spawn(site.bash(&script).stdin(Stdio::piped()).stdout(Stdio::null()))
        });
        let lines: String = (next..next + count).map(|number| line(number) + "\n").collect();
        sidecar.0.stdin.as_ref().unwrap().write_all(lines.as_bytes()).unwrap();
        self.lives.last_mut().unwrap().end += count;
    }

    fn note_shown(&mut self, site: &Site) {
        let request = ListRecordsRequest {
            run: Some(RunRef { pipeline: "p".into(), run: "r".into() }),
            dataset: self.name.into(),
            from_position: self.shown.keys().last().map_or(1, |last| last + 1),
            page_size: 1000,
            ..ListRecordsRequest::default()
        };
        let page = block_on(async {
            ProvenanceServiceClient::new(site.collector.connect().await).list_records(request).await
        });
        match page {
            Ok(page) => self.shown.extend(
                page.into_inner()
                    .records
                    .iter()
                    .map(|it| (it.r#ref.as_ref().unwrap().position, number_of(it.value.as_bytes()))),
            ),
            Err(status) => assert!(status.code() == tonic::Code::NotFound && self.shown.is_empty(), "{status}"),
        }
    }

    /// Reads the spool as its manual describes it.
    fn note_spooled(&mut self, site: &Site) {
        for segment in segments(site).iter().filter_map(|path| fs::read(path).ok()) {
            let (mut rest, mut frames) = (segment.get(12..).unwrap_or_default(), Vec::new());
            while let Some(length) = rest.first_chunk().map(|length| u32::from_le_bytes(*length) as usize)
                && let Some(payload) = rest.get(16..16 + length)
            {
                frames.push(payload);
                rest = &rest[16 + length..];
            }
            let [_, open, batches @ ..] = &frames[..] else { continue };
            if Open::decode(*open).unwrap().operator.unwrap().name == self.name {
                let blocks = batches.iter().flat_map(|batch| Batch::decode(*batch).unwrap().blocks);
                for records in blocks.filter(|block| block.port == 0).filter_map(|block| block.records) {
                    self.owed.extend(records.unpack().unwrap().iter().map(number_of));
                }
            }
        }
    }

    fn kill(&mut self, site: &Site) {
        drop(self.sidecar.take());
        self.note_spooled(site);
    }

    fn end_well(&mut self) {
        let mut sidecar = self.sidecar.take().unwrap();
        drop(sidecar.0.stdin.take());
        assert!(sidecar.0.wait().unwrap().success());
        self.owed.extend(self.lives.last().unwrap().clone());
    }

    /// Gives the outputs by position. Each sidecar's records must be the first that it was fed, once each and in order.
    fn stored(&self, site: &Site, dataset: &str) -> BTreeMap<u64, u64> {
        let mut next = Vec::from_iter(self.lives.iter().map(|life| life.start));
        let records = site.records(dataset).into_iter().map(|(position, record)| {
            let number = number_of(&record);
            let life = self.lives.partition_point(|life| life.end <= number);
            assert_eq!(next.get(life), Some(&number), "{dataset}:{position} is doubled, invented or after a hole");
            next[life] += 1;
            (position, number)
        });
        records.collect()
    }

    fn judge(&self, site: &Site) -> usize {
        let (outputs, inputs) = (self.stored(site, self.name), self.stored(site, &format!("{}-in", self.name)));
        for (position, number) in &self.shown {
            assert_eq!(outputs.get(position), Some(number), "{}:{position} was acknowledged", self.name);
        }
        let [outputs, inputs] = [outputs, inputs].map(|records| BTreeSet::from_iter(records.into_values()));
        assert_eq!(self.owed.difference(&outputs).next(), None, "a line of {} was lost from the spool", self.name);
        assert_eq!(outputs.difference(&inputs).next(), None, "an output of {} has no input", self.name);
        assert_eq!(site.dataset(self.name).gaps, 0);
        outputs.len()
    }
}

#[test]
fn kills_of_collectors_and_sidecars_lose_double_and_invent_nothing() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().expect("a number"));
    let (kills, seed): (u64, u64) = (setting("SOAK_KILLS", 40), setting("SOAK_SEED", 1));
    let (mut site, mut lanes) = (Site::new(), ["a", "b"].map(Lane::new));
    let (url, stop) = (site.collector.url.clone(), AtomicBool::new(false));
    let (of_collector, promised) = thread::scope(|scope| {
        let ledger = scope.spawn(|| block_on(keep_ledger(&url, &stop, Duration::from_millis(5))));
        let killer = scope.spawn(|| {
            let (mut random, mut of_collector) = (fastrand::Rng::with_seed(seed), 0);
            for _ in 0..kills {
                for _ in 0..random.u32(1..16) {
                    lanes.iter_mut().for_each(|lane| lane.feed(&site, random.u64(1..6)));
                    thread::sleep(Duration::from_millis(random.u64(0..20)));
                }
                if let Some(lane) = lanes.get_mut(random.usize(..4)) {
                    lane.kill(&site);
                } else {
                    lanes.iter_mut().for_each(|lane| lane.note_shown(&site));
                    site.collector.restart();
                    of_collector += 1;
                }
            }
            of_collector
        });
        let killed = killer.join();
        stop.store(true, Ordering::Relaxed);
        (killed.unwrap(), ledger.join().unwrap())
    });
    // The first round may leave an orphan that the other lane's sidecar was holding.
    for _ in 0..2 {
        for lane in &mut lanes {
            lane.feed(&site, 1);
            lane.end_well();
        }
    }

    assert_eq!(segments(&site), [] as [std::path::PathBuf; 0]);
    let kept = genuine(&site, "by-hand");
    assert!(kept >= promised && kept == site.dataset("by-hand").last_position);
    let stored: usize = lanes.iter().map(|lane| lane.judge(&site)).sum();
    let [shown, owed] =
        [|lane: &Lane| lane.shown.len(), |lane: &Lane| lane.owed.len()].map(|of| lanes.iter().map(of).sum::<usize>());
    assert!(promised > 0 && shown > 0 && owed > 4, "nothing was under load");
    println!(
        "seed {seed}: {of_collector} kills of the collector and {} of sidecars; {promised} batches acknowledged by hand; \
         {stored} outputs stored, of which the ledger saw {shown} acknowledged and {owed} spooled",
        kills - of_collector
    );
}
