fn main() -> std::process::ExitCode {
    somnod::somnod()
}
