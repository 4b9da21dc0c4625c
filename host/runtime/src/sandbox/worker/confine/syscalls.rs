//! The system calls that would reach past Landlock, or past an older one, and that no child needs.

use std::{collections::BTreeMap, io};

use libc::c_long;
use seccompiler::{
    BackendError, BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCmpOp, SeccompCondition,
    SeccompFilter, SeccompRule,
};

use super::Privileges;

const ON_PROCESSES: &[c_long] = &[
    // Its flags cannot be inspected. The C library falls back to `clone`.
    libc::SYS_clone3,
    libc::SYS_execve,
    libc::SYS_execveat,
    libc::SYS_ioprio_set,
    libc::SYS_kill,
    libc::SYS_pidfd_open,
    libc::SYS_process_vm_readv,
    libc::SYS_process_vm_writev,
    libc::SYS_ptrace,
    libc::SYS_rt_sigqueueinfo,
    libc::SYS_rt_tgsigqueueinfo,
    libc::SYS_sched_setaffinity,
    libc::SYS_sched_setattr,
    libc::SYS_sched_setparam,
    libc::SYS_sched_setscheduler,
    libc::SYS_setpriority,
    libc::SYS_tkill,
];

const ON_FILES: &[c_long] = &[
    libc::SYS_fchmod,
    libc::SYS_fchmodat,
    libc::SYS_fchown,
    libc::SYS_fchownat,
    libc::SYS_fremovexattr,
    libc::SYS_fsetxattr,
    libc::SYS_lremovexattr,
    libc::SYS_lsetxattr,
    libc::SYS_removexattr,
    libc::SYS_setxattr,
    libc::SYS_truncate,
    // `fchmodat2`, `setxattrat`, `removexattrat` and `file_setattr`, which `libc` does not name everywhere.
    452,
    463,
    466,
    469,
];

const ON_THE_KERNEL: &[c_long] = &[
    libc::SYS_add_key,
    libc::SYS_bpf,
    libc::SYS_io_uring_setup,
    libc::SYS_keyctl,
    libc::SYS_listen,
    libc::SYS_perf_event_open,
    libc::SYS_request_key,
    libc::SYS_setns,
    libc::SYS_unshare,
    libc::SYS_userfaultfd,
];

#[cfg(target_arch = "x86_64")]
const OLDER_FORMS: &[c_long] =
    &[libc::SYS_chmod, libc::SYS_chown, libc::SYS_fork, libc::SYS_lchown, libc::SYS_vfork];
#[cfg(not(target_arch = "x86_64"))]
const OLDER_FORMS: &[c_long] = &[];

/// A socket may still be made, so that a guest is refused by its policy, which names the address.
const ON_THE_NETWORK: &[c_long] =
    &[libc::SYS_bind, libc::SYS_connect, libc::SYS_sendmmsg, libc::SYS_sendmsg, libc::SYS_sendto];

pub(super) fn confine(privileges: &Privileges) -> io::Result<()> {
    match seccompiler::apply_filter(&filter(privileges).map_err(io::Error::other)?) {
        // The kernel was built without seccomp.
        Err(seccompiler::Error::Seccomp(why))
            if matches!(why.raw_os_error(), Some(libc::ENOSYS | libc::EINVAL)) =>
        {
            Ok(())
        }
        applied => applied.map_err(io::Error::other),
    }
}

fn filter(privileges: &Privileges) -> Result<BpfProgram, BackendError> {
    let network = if privileges.network { &[] } else { ON_THE_NETWORK };
    let always = [ON_PROCESSES, ON_FILES, ON_THE_KERNEL, OLDER_FORMS, network].concat();
    let mut refused = BTreeMap::from_iter(always.into_iter().map(|call| (call, Vec::new())));

    let first = |test, value| SeccompCondition::new(0, SeccompCmpArgLen::Dword, test, value);
    let is_not = |value: libc::c_int| first(SeccompCmpOp::Ne, value as u64);
    let conditional = [
        (libc::SYS_clone, vec![first(SeccompCmpOp::MaskedEq(libc::CLONE_THREAD as u64), 0)?]),
        (libc::SYS_prlimit64, vec![is_not(0)?]),
        (libc::SYS_socket, vec![is_not(libc::AF_INET)?, is_not(libc::AF_INET6)?]),
        (libc::SYS_tgkill, vec![is_not(std::process::id().cast_signed())?]),
    ];
    for (call, conditions) in conditional {
        refused.insert(call, vec![SeccompRule::new(conditions)?]);
    }
    let (refusal, machine) = (SeccompAction::Errno(libc::ENOSYS as u32), std::env::consts::ARCH);
    SeccompFilter::new(refused, SeccompAction::Allow, refusal, machine.try_into()?)?.try_into()
}
