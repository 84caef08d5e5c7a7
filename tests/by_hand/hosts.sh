# Sourced inside new network and mount namespaces: makes the hosts h1 to h3, in a scratch folder.
checkout=$(cd "$(dirname "$0")/../.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"

mkdir -p /run/netns
mount -t tmpfs none /run/netns
ip link set lo up
ip link add bridge type bridge
ip link set bridge up
echo "127.0.0.1 localhost" >names
for n in 1 2 3; do
    ip netns add "h$n"
    ip link add "port$n" type veth peer name eth0 netns "h$n"
    ip link set "port$n" master bridge up
    ip -n "h$n" address add "10.77.0.$n/24" dev eth0
    ip -n "h$n" link set eth0 up
    ip -n "h$n" link set lo up
    echo "10.77.0.$n h$n" >>names
    echo "h$n slots=1" >>hosts
done
mount --bind names /etc/hosts

# Stands in for ssh.
cat >agent <<'AGENT'
#!/usr/bin/env bash
while [[ $1 == -* ]]; do shift; done
exec ip netns exec "$1" unshare --uts bash -c "hostname $1; ${*:2}"
AGENT
chmod +x agent

export MPIRUN_FLAGS="--mca plm_ssh_agent $scratch/agent --bind-to none --mca pml ob1 --mca btl self,tcp --mca mpi_yield_when_idle 1"
