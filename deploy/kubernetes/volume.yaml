# The volume for the input, the checkpoint and the result. It has a file of its own, so that it
# outlasts `kubectl delete -f job.yaml`. Deleting this one may delete the data.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: iggl-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests:
      storage: 100Gi
