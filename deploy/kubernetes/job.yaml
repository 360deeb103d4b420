# A study on a Dask cluster that lasts as long as the job. It needs the Dask operator, and a
# network plugin that enforces NetworkPolicy. Push an image built from deploy/docker/Dockerfile,
# name it below, and run:
#
#   kubectl apply -f deploy/kubernetes/volume.yaml   # once; then put the input on it
#   kubectl apply -f deploy/kubernetes/job.yaml
#   kubectl logs -f iggl-runner
#   kubectl port-forward service/iggl-scheduler 8787   # the dashboard
#   kubectl delete -f deploy/kubernetes/job.yaml   # the volume stays
---
# Whoever reaches a scheduler can run code on it, so only the job's own pods may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: iggl
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: iggl
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: iggl
---
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: iggl
spec:
  job:
    spec:
      # The operator frees the workers only when this pod ends, so a bad input must end it.
      # After a failure, delete the job and apply it again: it resumes from /data/out.checkpoint.
      restartPolicy: Never
      automountServiceAccountToken: false
      securityContext: &user
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
      volumes: &volumes
        - name: data
          persistentVolumeClaim:
            claimName: iggl-data
      containers:
        - name: job
          image: &image registry.example.com/iggl-dask:latest
          args:
            - iggl
            - bootstrap
            - /data/counts.zarr
            - --top=1000
            - --edges=2000
            - --replicates=100
            - --out=/data/out
            - --scheduler=$(DASK_SCHEDULER_ADDRESS)
          env:
            # The scheduler's pod may start well after this one.
            - name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT
              value: 300s
          volumeMounts: &mounts
            - name: data
              mountPath: /data
          resources:
            requests: {cpu: "1", memory: 8Gi}
  cluster:
    spec:
      worker:
        replicas: 4
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          volumes: *volumes
          containers:
            - name: worker
              image: *image
              args: [dask, worker, --name=$(DASK_WORKER_NAME), --nthreads=4, --memory-limit=15GiB]
              volumeMounts: *mounts
              resources:
                requests: {cpu: "4", memory: 16Gi}
                limits: {memory: 16Gi}
      scheduler:
        spec:
          automountServiceAccountToken: false
          securityContext: *user
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler]
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              # The m×m solve of a single fit runs here.
              resources:
                requests: {cpu: "2", memory: 8Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: iggl
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
            - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
