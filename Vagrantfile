# `vagrant up` builds a testbed on VirtualBox or libvirt, and ends by running the demo.
# Afterwards: `vagrant ssh`, then `sudo megate-lab --help`. The project is in /opt/megate.

CPUS = 2
MEMORY_MB = 4096

Vagrant.configure("2") do |config|
  config.vm.box = "debian/bookworm64"
  config.vm.hostname = "megate"

  # A copy, not a share: the guest builds its own .venv/, and needs neither NFS nor guest additions.
  config.vm.synced_folder ".", "/vagrant", disabled: true
  config.vm.synced_folder ".", "/opt/megate", type: "rsync",
    rsync__exclude: [".git/", ".venv/", ".*_cache/", "__pycache__/"]

  %w[virtualbox libvirt].each do |name|
    config.vm.provider name do |provider|
      provider.cpus = CPUS
      provider.memory = MEMORY_MB
    end
  end

  config.vm.provision "setup", type: "shell", inline: <<~SHELL
    set -e
    /opt/megate/scripts/setup
    ln -sf /opt/megate/.venv/bin/megate* /usr/local/bin/
  SHELL
  config.vm.provision "demo", type: "shell", inline: "/opt/megate/scripts/demo"
end
