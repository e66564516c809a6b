//! The `ringway` command.

#[global_allocator]
static ALLOCATOR: ringway::Allocator = ringway::Allocator;

fn main() -> std::process::ExitCode {
    ringway::command_line()
}
