//! Checks the code that goes into a backup, so that damage is found now and not after a restore.

use std::{
    collections::{BTreeSet, HashMap},
    fs,
    path::Path,
};

use farcall_wire::{Digest, Error, ErrorKind, Result};

use crate::{
    admin::Admin,
    registry::{record, record::Stored},
    service::Spec,
};

/// The most services that an error names. The host's log has them all.
const MAX_NAMED: usize = 50;

/// The error that names the services whose code is damaged or missing, if there are any. A member of a
/// cluster first tries to get such code from the others.
pub(super) async fn unsaved_services(admin: &Admin) -> Result<Option<Error>> {
    let mut users = HashMap::<_, BTreeSet<_>>::new();
    record::for_each_spec(&*admin.store, |spec| {
        for digest in code_of(&spec) {
            users.entry((spec.group.clone(), digest)).or_default().insert(spec.name.clone());
        }
    })
    .await?;
    let mut unsaved = BTreeSet::new();
    for ((group, digest), names) in users {
        if matches!(admin.code.get(&group, digest).await, Ok(Some(_))) {
            continue;
        }
        for name in names {
            let log = admin.tenants.logbook.of(&name, &group);
            match record::read(&*admin.store, &name).await? {
                Some(Stored::Service(_, spec)) if code_of(&spec).any(|own| own == digest) => {
                    log.warn(&format!("its code {digest} is damaged or missing, and was not backed up"));
                    unsaved.insert(format!("`{name}`"));
                }
                _ => log.warn(&format!("the code {digest}, which a rollback would return to, is damaged or missing, and was not backed up")),
            }
        }
    }
    let mut named = Vec::from_iter(unsaved.iter().take(MAX_NAMED).cloned());
    named
        .extend((unsaved.len() > MAX_NAMED).then(|| format!("{} more", unsaved.len() - MAX_NAMED)));
    Ok((!named.is_empty()).then(|| {
        ErrorKind::Codebase
            .error(format!(
                "the backup lacks the code of {}: the host's copy is damaged or missing",
                named.join(", ")
            ))
            .with_help("rebind each from its source, and make another backup")
    }))
}

/// Whether the component in `file` can be read, and matches the digest in its name. This blocks.
pub(super) fn is_sound(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let is_sound =
        fs::read(file).is_ok_and(|code| name.starts_with(&Digest::of(&code).hex().to_string()));
    if !is_sound {
        tracing::warn!("{} is damaged, and is left out of the backup", file.display());
    }
    is_sound
}

fn code_of(spec: &Spec) -> impl Iterator<Item = Digest> {
    spec.linked.values().copied().chain([spec.digest])
}
