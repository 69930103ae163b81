use std::process::ExitCode;

// The system allocator keeps memory freed on one thread from the others, and a cache that is
// filled by some threads and evicted by others would then outgrow its limit.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    pope_server::main()
}
