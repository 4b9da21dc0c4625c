//! The flags of `serve` that join a cluster.

use std::{path::PathBuf, time::Duration};

use clap::Args;
use farcall_runtime::ClusterConfig;

use super::serve::{many, one};
use crate::arguments::duration;

#[derive(Args)]
#[command(next_help_heading = "Cluster")]
pub(crate) struct Cluster {
    /// Join the hosts that share this etcd, such as http://etcd1:2379,http://etcd2:2379
    #[arg(long, value_name = "ETCD_URLS")]
    cluster: Option<String>,
    /// Which cluster, if the etcd has several [default: default]
    #[arg(long, value_name = "NAME")]
    cluster_name: Option<String>,
    /// How long a silent host keeps its services [default: 5s]
    #[arg(long, value_name = "TIME", value_parser = duration)]
    cluster_lease: Option<Duration>,
    /// A certificate authority to trust for etcd. May repeat
    #[arg(long, value_name = "FILE")]
    cluster_ca: Vec<PathBuf>,
    /// A certificate to show etcd
    #[arg(long, value_name = "FILE")]
    cluster_cert: Option<PathBuf>,
    /// Its private key, if that is in another file
    #[arg(long, value_name = "FILE")]
    cluster_key: Option<PathBuf>,
    /// etcd's user, whose password is in $FARCALL_CLUSTER_PASSWORD
    #[arg(long, value_name = "NAME")]
    cluster_user: Option<String>,
    /// Keep guests' state in PostgreSQL, such as postgres://farcall@db/farcall. The password is in $FARCALL_STATE_PASSWORD
    #[arg(long, value_name = "URL")]
    state: Option<String>,
    /// A certificate authority to trust for PostgreSQL. May repeat
    #[arg(long, value_name = "FILE")]
    state_ca: Vec<PathBuf>,
    /// A file with PostgreSQL's password, in place of the variable
    #[arg(long, value_name = "FILE")]
    state_password_file: Option<PathBuf>,
}

impl Cluster {
    /// Puts the flags that were given in place of the config file's keys.
    pub(super) fn apply(&self, config: &mut ClusterConfig) {
        one(&mut config.urls, &self.cluster);
        one(&mut config.name, &self.cluster_name);
        one(&mut config.lease, &self.cluster_lease);
        many(&mut config.ca_files, &self.cluster_ca);
        one(&mut config.certificate, &self.cluster_cert);
        one(&mut config.private_key, &self.cluster_key);
        one(&mut config.user, &self.cluster_user);
        one(&mut config.state, &self.state);
        many(&mut config.state_ca_files, &self.state_ca);
        one(&mut config.state_password_file, &self.state_password_file);
    }
}
