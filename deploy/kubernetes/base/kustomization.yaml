apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [statefulset.yaml, service.yaml, networkpolicy.yaml]
labels:
  - pairs: { app.kubernetes.io/name: gridmend }
    includeSelectors: true
