# One site. Copy this folder for each, with a namespace of its own.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: gridmend-example
resources: [../base]
images:
  - { name: gridmend, newName: registry.example/gridmend, newTag: 0.1.0 }
configMapGenerator:
  # List the network file, an overlay and a Sparkplug mapping here too, up to 1 MiB in all.
  - name: gridmend
    files: [gridmend.toml]
