//! The flags of `serve` that join a cluster.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use farcall_runtime::ClusterOptions;

use crate::{
    arguments::duration,
    terminal::{Failure, Outcome},
};

const PASSWORD: &str = "FARCALL_CLUSTER_PASSWORD";

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub(crate) struct Cluster {
    /// Join the hosts that share this etcd, such as http://etcd1:2379,http://etcd2:2379
    #[arg(long, value_name = "ETCD_URLS")]
    cluster: Option<String>,
    /// Which cluster, if the etcd has several [default: default]
    #[arg(long, value_name = "NAME", requires = "cluster")]
    cluster_name: Option<String>,
    /// How long a silent host keeps its services [default: 5s]
    #[arg(long, value_name = "TIME", requires = "cluster", value_parser = duration)]
    cluster_lease: Option<Duration>,
    /// A certificate authority to trust for etcd. May repeat
    #[arg(long, value_name = "FILE", requires = "cluster")]
    cluster_ca: Vec<PathBuf>,
    /// A certificate to show etcd
    #[arg(long, value_name = "FILE", requires = "cluster")]
    cluster_cert: Option<PathBuf>,
    /// Its private key, if that is in another file
    #[arg(long, value_name = "FILE", requires = "cluster_cert")]
    cluster_key: Option<PathBuf>,
    /// etcd's user, whose password is in $FARCALL_CLUSTER_PASSWORD
    #[arg(long, value_name = "NAME", requires = "cluster")]
    cluster_user: Option<String>,
}

impl Cluster {
    pub(super) fn options(&self) -> Outcome<Option<ClusterOptions>> {
        let Some(urls) = &self.cluster else { return Ok(None) };
        let mut options = ClusterOptions::new(urls);
        options.name = self.cluster_name.clone().unwrap_or(options.name);
        options.lease = self.cluster_lease.unwrap_or(options.lease);
        options.etcd.ca_files.clone_from(&self.cluster_ca);
        (options.etcd.certificate, options.etcd.private_key) =
            (self.cluster_cert.clone(), self.cluster_key.clone());
        if let Some(user) = &self.cluster_user {
            let password = std::env::var(PASSWORD).map_err(|_| {
                Failure::usage("etcd's user has no password", format!("put it in {PASSWORD}"))
            })?;
            options.etcd.credentials =
                Some((user.clone(), password.trim_end_matches(['\r', '\n']).to_owned()));
        }
        options.check().map_err(|error| {
            Failure::usage(error.message(), error.help().unwrap_or("see docs/cluster.md"))
        })?;
        Ok(Some(options))
    }
}
