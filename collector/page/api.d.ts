// The messages of prober.v1 that the page reads, as proto3 JSON. The .proto files say what each field means.
declare namespace Api {
  /** 64-bit integers travel as strings. */
  type Uint64 = string;
  type Method = `METHOD_${"UNSPECIFIED" | "EXACT" | "IO" | "FOREIGN_KEY" | "REPLAY" | "NONE"}`;
  type State = `STATE_${"UNSPECIFIED" | "RUNNING" | "SUCCEEDED" | "FAILED" | "UNFINISHED" | "EXPIRED"}`;

  interface RunRef {
    pipeline: string;
    run: string;
  }

  interface Run {
    pipeline: string;
    name: string;
    startTime?: string;
    state: State;
    records: Uint64;
    gaps: Uint64;
    storedBytes: Uint64;
    traceId: string;
  }

  interface Pipeline {
    name: string;
    runs: Uint64;
    latest?: Run;
  }

  interface Operator {
    inputs: { dataset: string }[];
    properties: string[];
    neverReplay: boolean;
    steps: string[];
    file: string;
  }

  interface Properties {
    monotonic?: boolean;
    deterministic?: boolean;
    shape: string;
    samples: Uint64;
  }

  interface Dataset {
    name: string;
    operator?: Operator;
    source: boolean;
    records: Uint64;
    lastPosition: Uint64;
    executions: Uint64;
    gaps: Uint64;
    expired: Uint64;
    state: State;
    specs: Method[];
    replicas: number;
    learned?: Properties;
    uncapturedFiles: string[];
  }

  interface RunGraph {
    run: Run;
    datasets: Dataset[];
  }

  interface RecordRef {
    dataset: string;
    position: Uint64;
    readBy: string;
  }

  interface Record {
    ref: RecordRef;
    value: string;
    hasFields: boolean;
    truncated: boolean;
    file: string;
    line: Uint64;
    traceId: string;
    count: Uint64;
    missing: boolean;
    filler: boolean;
    copies: Uint64;
    change: `CHANGE_${"UNSPECIFIED" | "ADDED" | "REMOVED"}`;
    reduction?: Reduction;
  }

  interface Reduction {
    parts: RecordPart[];
    value: string;
    hasFields: boolean;
    truncated: boolean;
  }

  interface RecordPart {
    field: string;
    pointer: string;
    start?: Uint64;
    end?: Uint64;
    text: string;
    unproven: boolean;
  }

  interface Tokens {
    input: Uint64;
    output: Uint64;
    estimated: boolean;
  }

  interface Step {
    operator: string;
    method: Method;
    executions: Uint64;
    warm: Uint64;
    recordsFed: Uint64;
    remembered: Uint64;
    tokens?: Tokens;
  }

  interface Warning {
    code: string;
    operator: string;
    message: string;
    incidental: boolean;
    nextFlags: string[];
    nextCommand: string[];
    ignore: string[];
  }

  interface Basis {
    complete: boolean;
    steps: Step[];
    warnings: Warning[];
    assumes: { code: string; operator: string }[];
    elapsed?: string;
    traceId: string;
  }

  interface Progress {
    questionId: string;
    operator: string;
    executions: Uint64;
    recordsFed: Uint64;
  }

  interface Hop {
    operator: string;
    method: Method;
    outputs: RecordRef[];
    inputs: RecordRef[];
    how: string;
    filler: RecordRef[];
  }

  interface Path {
    hops: Hop[];
    records: Record[];
  }

  interface Explanation {
    records: Record[];
    minimal: boolean;
    path?: Path;
    shared: Likeness[];
    odds?: Odds;
  }

  interface Odds {
    confidence: number;
    reproduced?: Rate;
    wholeInput?: Rate;
  }

  interface Rate {
    times: number;
    of: number;
  }

  interface Likeness {
    dataset: string;
    records: Uint64;
    values: SharedValue[];
  }

  interface SharedValue {
    field: string;
    column: number;
    value: string;
    truncated: boolean;
  }

  interface WhySummary {
    target?: Record;
    records: Record[];
    unique?: boolean;
    minimal: boolean;
    basis?: Basis;
    setsFound: Uint64;
    partialPath?: Path;
    shared: Likeness[];
    failure?: FailureSummary;
    changedOperators: string[];
  }

  interface FailureSummary {
    failure?: { status: number; stderr?: string; hung: boolean };
    tellingLines: string[];
    patience?: string;
  }

  interface TraceSummary {
    record: Record;
    lost: Record[];
    stopsAt: string[];
    basis?: Basis;
  }

  interface WhyNotSummary {
    blockers: { records: Record[] }[];
    nearest: TraceSummary[];
    basis?: Basis;
    stopsAt: string[];
    displacers: Record[];
  }

  interface DatasetDiff {
    dataset: string;
    added: Uint64;
    removed: Uint64;
    operatorChanged: boolean;
    operatorChanges: string[];
    variables: string[];
    oldRecords?: Uint64;
    newRecords?: Uint64;
    reordered: boolean;
    headerChanged: boolean;
    partsHere: boolean;
    complete: boolean;
    source: boolean;
  }

  interface RecordDiff {
    removed?: Record;
    added?: Record;
    fields: { field: string; oldValue?: string; newValue?: string }[];
  }

  interface DiffSummary {
    basis?: Basis;
    changes: Uint64;
    edits: Uint64;
  }

  interface ProfileSummary {
    operator: string;
    properties?: Properties;
    counterExamples: { property: string; message: string }[];
    basis?: Basis;
  }

  /** The response of each unary method. */
  interface Responses {
    ListPipelines: { pipelines: Pipeline[]; nextPageToken: string };
    ListRuns: { runs: Run[]; nextPageToken: string };
    GetRun: RunGraph;
    ListRecords: {
      records: Record[];
      nextPageToken: string;
      whereError: string;
      whereAbsent: string;
      whereJudged: Uint64;
    };
    Stop: object;
  }

  /** The events of each streaming method. */
  interface Events {
    Why: { progress?: Progress; preview?: Explanation; explanation?: Explanation; summary?: WhySummary };
    Diff: { progress?: Progress; dataset?: DatasetDiff; changes?: { changes: RecordDiff[] }; summary?: DiffSummary };
    WhyNot: { progress?: Progress; nearest?: TraceSummary; summary?: WhyNotSummary };
    Trace: { progress?: Progress; summary?: TraceSummary };
    Profile: { progress?: Progress; summary?: ProfileSummary };
  }
}
