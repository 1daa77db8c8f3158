fn main() -> std::process::ExitCode {
    prober_sidecar::main()
}
