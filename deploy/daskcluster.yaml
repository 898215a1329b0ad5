# For the Dask Kubernetes operator. Push the image of deploy/Dockerfile to a registry that the
# cluster can pull from, and put its name in both places. The service is internal to the cluster:
#   kubectl apply -f deploy/daskcluster.yaml
#   kubectl port-forward service/mihs-scheduler 8786
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: mihs
spec:
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: mihs-dask:0.3.0
          args:
            - dask
            - worker
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=4
            - --memory-limit=14GiB
            - --local-directory=/scratch
            - --no-dashboard
          env:
            - {name: OMP_NUM_THREADS, value: "1"}
            - {name: OPENBLAS_NUM_THREADS, value: "1"}
          resources:
            requests: {cpu: "4", memory: 16Gi}
            limits: {cpu: "4", memory: 16Gi}
          volumeMounts:
            - {name: scratch, mountPath: /scratch}
      volumes:
        # A volume of its own: when it is full, caching stops. A full emptyDir evicts the pod.
        - name: scratch
          ephemeral:
            volumeClaimTemplate:
              spec:
                accessModes: [ReadWriteOnce]
                resources:
                  requests: {storage: 100Gi}
      securityContext: {fsGroup: 1000}
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: mihs-dask:0.3.0
          args: [dask, scheduler, --no-dashboard]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            initialDelaySeconds: 5
            periodSeconds: 10
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: mihs
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, protocol: TCP, port: 8787, targetPort: http-dashboard}
---
# A scheduler or a worker runs any code that reaches it. This lets in only the cluster's own pods,
# the operator, and pods of this namespace with the label mihs-client: "true". Port forwarding is
# not affected. It needs a network plugin that enforces policies; change the operator's namespace
# if it is installed elsewhere.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: mihs
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: mihs}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: mihs}
        - podSelector:
            matchLabels: {mihs-client: "true"}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
