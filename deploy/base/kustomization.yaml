apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: iamgate
resources:
  - namespace.yaml
  - rbac.yaml
  - deployment.yaml
  - service.yaml
  - disruption-budget.yaml
  - autoscaler.yaml
  - network-policy.yaml
images:
  - name: iamgate
    newName: iamgate # where you pushed it
    newTag: 0.1.0
configMapGenerator:
  - name: iamgate-policy
    files:
      - policy/iamgate.yaml
    options:
      labels:
        iamgate/policy: iamgate
      # With a hash in the name, each edit would add a second ConfigMap with the same keys.
      disableNameSuffixHash: true
