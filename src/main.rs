fn main() -> std::process::ExitCode {
    dimmunix::command()
}
