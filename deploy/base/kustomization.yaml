apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: iamgate
resources:
  - namespace.yaml
  - service-account.yaml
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
      # With a hash in the name, each edit would replace the pods instead of reloading them.
      disableNameSuffixHash: true
