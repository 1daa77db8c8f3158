//! The records that a command line selects, page by page.

use prober_proto::v1::{ListRecordsRequest, Record, RecordRef, RecordView};

use crate::{
    args::{Place, Selection},
    failure::{Failure, Result},
    session::Session,
    terminal, words,
};

const LARGEST_PAGE: u64 = 1000;

pub(crate) struct Matches {
    request: ListRecordsRequest,
    /// How many more may be given.
    wanted: u64,
    given: u64,
    ended: bool,
    expired: u64,
    where_error: String,
    where_absent: String,
    /// For how many records the condition was true or false.
    judged: u64,
}

impl Place {
    /// The one record that it names.
    pub(crate) fn record(&self) -> Result<RecordRef> {
        let vague = || Failure::Usage(format!("name one record, such as {self}:1; `prober records {self}` lists them"));
        Ok(RecordRef {
            dataset: self.dataset.clone(),
            position: self.position.ok_or_else(vague)?,
            ..RecordRef::default()
        })
    }
}

impl Selection {
    /// Whether anything but the dataset and the position narrows it.
    pub(crate) fn has_filter(&self) -> bool {
        self.text.is_some() || self.condition.is_some() || self.trace_id.is_some()
    }

    pub(crate) fn nothing_matched(&self) -> Failure {
        let (place, mut conditions) = (&self.place, Vec::new());
        conditions.extend(self.text.iter().map(|text| format!("contains `{text}`")));
        conditions.extend(self.condition.iter().map(|condition| format!("satisfies `{condition}`")));
        conditions.extend(self.trace_id.iter().map(|trace| format!("was written in the trace {trace}")));
        let dataset = &place.dataset;
        Failure::Failed(match (conditions.is_empty(), place.position) {
            (true, None) => format!("`{dataset}` has no records: `prober why-not` can say why"),
            (true, Some(_)) => format!("there is no record {place}: `prober records {dataset}` lists them"),
            (false, _) => format!(
                "no record of `{place}` {}: `prober records {dataset}` lists them, and `prober why-not` explains one \
                 that is absent",
                conditions.join(" and ")
            ),
        })
    }
}

impl Matches {
    pub(crate) fn new(selection: &Selection, limit: Option<u64>, view: RecordView) -> Self {
        let position = selection.place.position.unwrap_or(0);
        let request = ListRecordsRequest {
            dataset: selection.place.dataset.clone(),
            text: selection.text.clone().unwrap_or_default(),
            r#where: selection.condition.clone().unwrap_or_default(),
            trace_id: selection.trace_id.clone().unwrap_or_default(),
            from_position: position,
            to_position: position,
            view: Some(view),
            ..ListRecordsRequest::default()
        };
        Self {
            request,
            wanted: limit.unwrap_or(u64::MAX),
            given: 0,
            ended: false,
            expired: 0,
            where_error: String::new(),
            where_absent: String::new(),
            judged: 0,
        }
    }

    /// The next records, which may be none; `None` at the end. The first call pins the session's run.
    pub(crate) async fn page(&mut self, session: &mut Session) -> Result<Option<Vec<Record>>> {
        if self.ended || self.wanted == 0 {
            return Ok(None);
        }
        let page_size = self.wanted.min(LARGEST_PAGE) as u32;
        let request = ListRecordsRequest { run: session.run_ref(), page_size, ..self.request.clone() };
        let send = async |request| session.provenance().list_records(request).await;
        let mut page = session.call("prober.v1.ProvenanceService/ListRecords", request, send).await?;
        session.run.run = page.run;
        self.ended = page.next_page_token.is_empty();
        self.request.page_token = page.next_page_token;
        self.expired = self.expired.max(page.expired);
        for (first, own) in [(&mut self.where_error, page.where_error), (&mut self.where_absent, page.where_absent)] {
            if first.is_empty() {
                *first = own;
            }
        }
        self.judged += page.where_judged;
        page.records.truncate(page_size as usize);
        self.wanted -= page.records.len() as u64;
        self.given += page.records.len() as u64;
        Ok(Some(page.records))
    }

    pub(crate) async fn collect(&mut self, session: &mut Session) -> Result<Vec<Record>> {
        let mut records = Vec::new();
        while let Some(page) = self.page(session).await? {
            records.extend(page);
        }
        Ok(records)
    }

    pub(crate) fn given(&self) -> u64 {
        self.given
    }

    /// Tells of records that could not be judged.
    pub(crate) fn warn(&self) {
        let cause = [&self.where_error, &self.where_absent].into_iter().find(|cause| !cause.is_empty());
        if let Some(cause) = cause.filter(|_| self.judged + self.given == 0) {
            terminal::warning(&format!("--where failed on every record, such as {cause}"));
        } else if !self.where_error.is_empty() {
            terminal::warning(&format!("--where failed on some records, which were left out: {}", self.where_error));
        }
        if self.expired > 0 {
            terminal::warning(&format!("passed over {} that retention removed", words::count(self.expired, "record")));
        }
    }
}
